// The charts are made in the light colours. This gives a figure those that the page has now.
function themed(figureJson) {
  const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
  const { data, layout } = JSON.parse(figureJson
    .replaceAll("{{ INK }}", colour("ink"))
    .replaceAll("{{ MUTED }}", colour("muted"))
    .replaceAll("{{ GRID }}", colour("rule")));
  return { data, layout: { ...layout, paper_bgcolor: colour("paper"), plot_bgcolor: colour("paper") } };
}
