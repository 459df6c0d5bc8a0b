// Axes in SVG and points on a canvas, which takes any number of them without WebGL.

// Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
const COLOURS = { up: "#d55e00", down: "#0072b2", called: "#7b4fa3", rest: "#a9b1bc", ink: "#1c2430" };
const GROUP_COLOURS = ["#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#0072b2", "#d55e00", "#444444"];

// Show the figures that have something to draw. They share a row, so this comes before any drawing.
function arrange(wanted) {
  for (const [id, shown] of Object.entries(wanted)) d3.select(`#${id}`).property("hidden", !shown);
}

// A figure's emptied plot; null if the figure is hidden.
function clear(id) {
  const figure = d3.select(`#${id}`);
  return figure.property("hidden") ? null : figure.select(".plot").html("");
}

function padded([low = 0, high = 0], share = 0.05) {
  const margin = (high - low) * share || 0.5;
  return [low - margin, high + margin];
}

const finiteExtent = (values) => d3.extent(values, (value) => (Number.isFinite(value) ? value : NaN));

// Axes over the given ranges. Without `yTitle`, the vertical axis is left to the caller.
function axes(plot, { xRange, yRange, xTitle, yTitle, xZero, yZero }) {
  const { clientWidth: width, clientHeight: height } = plot.node();
  const [left, right, top, bottom] = [yTitle ? 50 : 8, width - 12, 8, height - 38];
  const x = d3.scaleLinear(xRange, [left, right]);
  const y = d3.scaleLinear(yRange, [bottom, top]);
  const svg = plot.append("svg").attr("width", width).attr("height", height);
  svg.attr("role", "img").attr("aria-label", `${yTitle ?? "Arrays"}, by ${xTitle}`);
  const title = (text, room, transform) =>
    svg.append("text").attr("class", "title").attr("text-anchor", "middle")
      .attr("transform", transform).text(shorten(text, Math.floor(room / 6.4)));
  const axis = (side, transform) =>
    svg.append("g").attr("transform", transform).call(side.tickSizeOuter(0).tickSizeInner(4));
  axis(d3.axisBottom(x).ticks(width / 70), `translate(0,${bottom})`);
  title(xTitle, right - left, `translate(${(left + right) / 2},${height - 5})`);
  if (yTitle) {
    axis(d3.axisLeft(y).ticks(5), `translate(${left},0)`);
    title(yTitle, height, `translate(11,${(top + bottom) / 2}) rotate(-90)`);
  }
  const zero = (path) => svg.append("path").attr("class", "zero").attr("d", path);
  if (xZero) zero(`M${x(0)},${top}V${bottom}`);
  if (yZero) zero(`M${left},${y(0)}H${right}`);
  return { plot, svg, x, y, width, height, left, right, top, bottom };
}

// Draw layers of points, each `{rows, colour, alpha, radius}`, beneath a chart's axes.
function paint({ plot, x, y, width, height, left, right, top, bottom }, xs, ys, layers) {
  const ratio = window.devicePixelRatio || 1;
  plot.select("canvas").remove();
  const canvas = plot.insert("canvas", "svg").attr("width", width * ratio).attr("height", height * ratio);
  const pen = canvas.style("width", `${width}px`).style("height", `${height}px`).node().getContext("2d");
  pen.scale(ratio, ratio);
  pen.rect(left, top, right - left, bottom - top);
  pen.clip();
  for (const { rows, colour, alpha, radius } of layers) {
    pen.fillStyle = colour;
    pen.globalAlpha = alpha;
    for (const row of rows) {
      pen.beginPath();
      pen.arc(x(xs[row]), y(ys[row]), radius, 0, 2 * Math.PI);
      pen.fill();
    }
  }
}

// Write a name beside a point, on the side that has room.
function label(chart, parent, x, y, text, gap = 9) {
  const leftwards = x > (chart.left + chart.right) / 2;
  return parent.append("text").attr("class", "name").attr("text-anchor", leftwards ? "end" : "start")
    .attr("x", x + (leftwards ? -gap : gap)).attr("y", y + 4).text(shorten(text, 22));
}

function tip(event, text) {
  const box = d3.select("#tip").property("hidden", !text);
  if (!text) return;
  const room = document.documentElement.clientWidth - box.text(text).node().offsetWidth - 4;
  box.style("left", `${Math.min(event.clientX + 12, room)}px`).style("top", `${event.clientY + 14}px`);
}

function withTips(selection, text) {
  selection.on("pointermove", (event, datum) => tip(event, text(datum))).on("pointerleave", () => tip());
}

// Rows of a table answer to a click and to the keyboard.
function onChoose(selection, choose) {
  selection.attr("tabindex", 0).on("click", (_, datum) => choose(datum))
    .on("keydown", (event, datum) => event.key === "Enter" && choose(datum));
}
