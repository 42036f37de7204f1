// Prices above and power below, on one axis of time. The hours of the plan are green in both.
function showChart({ coming, history, now, unit }) {
  const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
  const [ink, muted, go, past, warn] = ["ink", "muted", "go", "accent", "warn"].map(colour);
  const line = (name, points, look, more) => ({
    name, ...points, mode: "lines", line: { shape: "hv", width: 1.5, ...look },
    showlegend: points.y.some((y) => y), ...more,
  });
  const area = (color) => ({ yaxis: "y2", fill: "tozeroy", fillcolor: `${color}66` });
  const sampled = (y) => ({ x: history.time, y });
  const plannedKw = coming.power_kw.map((kw, step) => coming.time[step + 1] > now ? kw : null);
  const data = [
    line("Price", stairs(coming.time, coming.price), { color: ink, width: 2 }),
    line("Forecast", stairs(coming.time, coming.expected_price), { color: muted, dash: "dot" }),
    line("Charged", sampled(history.power_kw), { color: past }, area(past)),
    line("Planned", from(now, stairs(coming.time, plannedKw)), { color: go }, area(go)),
    line("Limit", sampled(history.limit_kw), { color: warn, dash: "dot" }, { yaxis: "y2" }),
    line("Cap", sampled(history.cap_kw), { color: warn, dash: "dash" }, { yaxis: "y2" }),
  ];
  const upright = { yref: "paper", y0: 0, y1: 1 };
  const bands = plannedRuns(coming.time, plannedKw).map(([start, end]) => ({
    ...upright, type: "rect", x0: start > now ? start : now, x1: end, layer: "below", fillcolor: `${go}26`, line: { width: 0 },
  }));
  const axis = (more) => ({ gridcolor: colour("rule"), zerolinecolor: colour("rule"), automargin: true, fixedrange: true, ...more });
  const layout = {
    height: 340, margin: { l: 0, r: 6, t: 0, b: 0 }, hovermode: "x unified", dragmode: false,
    font: { family: "system-ui, sans-serif", size: 12, color: ink },
    legend: { orientation: "h", x: 0, y: 1.06, yanchor: "bottom" },
    shapes: [...bands, { ...upright, type: "line", x0: now, x1: now, line: { color: muted, width: 1 } }],
    annotations: [{ text: "now", x: now, yref: "paper", y: 1, yanchor: "bottom", showarrow: false }],
    xaxis: axis({ type: "date", anchor: "y2", range: [coming.time[0], coming.time.at(-1)], tickformat: "%H:%M<br>%a", hoverformat: "%a %H:%M" }),
    yaxis: axis({ title: { text: unit, standoff: 8 }, domain: [0.42, 1], hoverformat: ",.3f" }),
    yaxis2: axis({ title: { text: "kW", standoff: 8 }, domain: [0, 0.34], rangemode: "tozero", hoverformat: ",.1f" }),
  };
  const figure = themed(JSON.stringify({ data, layout }));
  Plotly.react(byId("chart"), figure.data, figure.layout, { responsive: true, displayModeBar: false });
}

// Each value holds from its time to the next, so the last one before a gap needs an end.
function stairs(times, values) {
  const x = [], y = [];
  [...values, null].forEach((value, step) => {
    const before = values[step - 1] ?? null;
    for (const each of value === null && before !== null ? [before, null] : [value]) {
      x.push(times[step]);
      y.push(each);
    }
  });
  return { x, y };
}

function from(now, { x, y }) {
  return { x: x.map((time) => time > now ? time : now), y };
}

function plannedRuns(times, powersKw) {
  const runs = [];
  powersKw.forEach((kw, step) => {
    if (kw > 0 && powersKw[step - 1] > 0) runs.at(-1)[1] = times[step + 1];
    else if (kw > 0) runs.push([times[step], times[step + 1]]);
  });
  return runs;
}
