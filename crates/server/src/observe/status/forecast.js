// Draws the predicted miss ratios against the pool's size. It uses the helpers of status.js.
"use strict";

const FORECAST_POLL_MS = 2000;
const PLOT = { width: 480, height: 220, left: 52, right: 32, top: 12, bottom: 26 };

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const colourOf = (curve) => `rgb(${curve[0].colour.join(" ")})`;

/** Each policy's points, in order of size. The running policy comes first. */
function curvesOf(points) {
  const policies = [...new Set(points.map((point) => point.policy))];
  return policies.map((policy) => points.filter((point) => point.policy === policy));
}

/** Each size is twice the last, so even steps make a logarithmic axis. */
function plot(curves) {
  const { width, height, left, right, top, bottom } = PLOT;
  const highest = Math.max(...curves.flat().map((point) => point.missRatio));
  const step = [0.002, 0.005, 0.01, 0.02, 0.05, 0.1].find((tick) => 5 * tick >= highest) ?? 0.2;
  const steps = Math.max(Math.ceil(highest / step), 1);
  const x = (index) => left + (index / (curves[0].length - 1)) * (width - left - right);
  const y = (ratio) => height - bottom - (ratio / (steps * step)) * (height - top - bottom);

  const svg = shape("svg", {
    viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Miss ratio against pool size",
  });
  for (let line = 0; line <= steps; line++) {
    const level = y(line * step);
    svg.append(shape("line", { x1: left, x2: width - right, y1: level, y2: level }),
      shape("text", { x: left - 10, y: level + 4, "text-anchor": "end" }, percent(line * step)));
  }
  svg.append(...curves[0].map((point, index) =>
    shape("text", { x: x(index), y: height - 6, "text-anchor": "middle" }, size(point.bytes))));
  for (const curve of [...curves].reverse()) {
    const points = curve.map((point, index) => `${x(index)},${y(point.missRatio)}`).join(" ");
    svg.append(shape("polyline",
      { points, stroke: colourOf(curve), class: curve === curves[0] ? "running" : "" }));
  }
  const now = curves[0].findIndex((point) => point.isCurrent);
  svg.append(shape("circle", { cx: x(now), cy: y(curves[0][now].missRatio), r: 6, class: "current" }));
  return svg;
}

/** The same figures, which also serve as the legend. */
function missTable(curves) {
  const sizes = curves[0].map((point) => element("th", "number", size(point.bytes)));
  const rows = curves.map((curve) => {
    const swatch = element("span", "swatch");
    swatch.style.background = colourOf(curve);
    const cells = curve.map((point) =>
      element("td", point.isCurrent ? "number current" : "number", percent(point.missRatio)));
    return element("tr", "", element("td", "", swatch, curve[0].policy), ...cells);
  });
  return element("table", "", element("tr", "", element("th", "", "Misses"), ...sizes), ...rows);
}

async function pollForecast() {
  const forecast = await fetch(new URL("forecast.json", location.href)).then((response) => response.json()).catch(() => null);
  document.getElementById("forecast-panel").hidden = !forecast;
  if (forecast) {
    const curves = curvesOf(forecast.points);
    fill("advice", forecast.advice);
    fill("forecast", ...(curves.length > 0 ? [plot(curves), missTable(curves)] : []));
  }
  setTimeout(pollForecast, FORECAST_POLL_MS);
}

pollForecast();
