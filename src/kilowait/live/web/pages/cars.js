// One card for each car. A card is kept while its car stays, so that typing is not disturbed.
const cards = new Map();
const CARS_BESIDE_THE_CHART = 2;

function showCars({ cars, count }) {
  const present = new Set(cars.map((car) => car.id));
  for (const [id, card] of cards) {
    if (!present.has(id)) {
      card.remove();
      cards.delete(id);
    }
  }
  for (const car of cars) showCar(cards.get(car.id) ?? newCard(car.id), car);
  byId("overview").classList.toggle("many", !count || count > CARS_BESIDE_THE_CHART);
  byId("more").textContent = !count ? "No car is plugged in."
    : count > cars.length ? `The first ${cars.length} of ${count} are shown.` : "";
}

function showCar(card, car) {
  const isOn = car.power_kw > 0, isDone = car.delivered_kwh >= car.energy_kwh - 0.05;
  const texts = {
    name: car.name,
    power: isOn ? `Up to ${car.power_kw.toFixed(1)} kW`
      : car.power_kw < 0 ? `Feeds back ${(-car.power_kw).toFixed(1)} kW` : "Not charging",
    plan: car.plan || car.why,
    why: car.plan ? `${car.why}.` : "",
    energy: `${car.delivered_kwh.toFixed(1)} of ${car.until_full ? "about " : ""}${car.energy_kwh.toFixed(1)} kWh`,
    short: car.short_kwh > 0.1 ? `${car.short_kwh.toFixed(1)} kWh will not fit in time` : "",
    ready: car.ready ?? (isDone ? "Now" : "-"),
    cost: car.cost ?? "-",
    saving: car.saving ?? "-",
    leaves: car.departure_is_guess ? "Probably leaves; set it to be sure" : "Leaves",
    now: car.charge_now ? "Follow prices" : "Charge now",
  };
  for (const [part, text] of Object.entries(texts)) card.querySelector(`.${part}`).textContent = text;
  card.querySelector("progress").value = car.energy_kwh ? car.delivered_kwh / car.energy_kwh : 1;
  card.querySelector(".full").checked = car.until_full;
  card.classList.toggle("on", isOn);
  card.chargeNow = car.charge_now;

  const goesByPercent = car.soc_percent !== null && car.has_battery;
  card.querySelector(".in-kwh").hidden = goesByPercent;
  for (const label of card.querySelectorAll(".in-percent")) label.hidden = !car.has_battery;
  fill(card, {
    departure: car.departure,
    energy_kwh: Number(car.energy_kwh.toFixed(1)),
    soc_percent: car.soc_percent?.toFixed(0),
    target_percent: car.target_percent,
  });
}

function fill(card, values) {
  for (const input of card.querySelectorAll("form input")) {
    const isInUse = card.edited.has(input) || input === document.activeElement;
    if (!isInUse) input.value = values[input.name] ?? "";
  }
}

function newCard(id) {
  const card = byId("car").content.firstElementChild.cloneNode(true);
  const form = card.querySelector("form"), save = card.querySelector(".save");
  card.edited = new Set();
  form.oninput = ({ target }) => {
    card.edited.add(target);
    save.hidden = false;
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (await change(id, changesIn([...card.edited]))) {
      card.edited.clear();
      save.hidden = true;
    }
  };
  card.querySelector(".full").onchange = ({ target }) => change(id, { until_full: target.checked });
  card.querySelector(".now").onclick = () => change(id, { charge_now: !card.chargeNow });
  cards.set(id, byId("cars").appendChild(card));
  return card;
}

// Only what was edited is sent, since one kind of target replaces another.
async function changesIn(inputs) {
  const changes = {};
  for (const { name, value } of inputs.filter((input) => input.value)) {
    changes[name] = name === "departure"
      ? (await ask("POST", "local-time", { departure: value })).departure : Number(value);
  }
  return changes;
}

// Returns whether the service accepted it. A refusal is shown on the card.
async function change(id, changes) {
  const refusal = cards.get(id).querySelector(".refusal");
  try {
    await ask("PATCH", `v1/sessions/${encodeURIComponent(id)}`, await changes);
    tell(refusal, "");
    await refresh();
    return true;
  } catch (error) {
    tell(refusal, error.message);
    return false;
  }
}
