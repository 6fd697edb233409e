// A line chart in SVG, drawn at the width that it is shown at, so that its text keeps its size on a phone.

import { h, svg } from "./dom.js";
import { number } from "./words.js";

const MARGIN = { top: 8, right: 16, bottom: 22 };
const CHARACTER_WIDTH = 7;

function extent(values) {
  const known = values.filter((value) => value !== null);
  const [low, high] = known.length ? [Math.min(...known), Math.max(...known)] : [0, 0];
  // The last digits of a steady value must not look like a swing.
  const least = Math.max(Math.abs(low), Math.abs(high)) / 100 || 2;
  return high - low >= least ? [low, high] : [(low + high - least) / 2, (low + high + least) / 2];
}

/** Round numbers from below `low` to above `high`, about `wanted` steps apart. */
function ticks([low, high], wanted) {
  const rough = (high - low) / wanted;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  return Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
}

function scale(marks, from, to) {
  return (value) => Math.round(10 * (from + ((value - marks[0]) / (marks.at(-1) - marks[0])) * (to - from))) / 10;
}

/** A missing sample breaks the line. A dotted one is its samples alone. */
function path({ x, y, dotted }, toX, toY) {
  const step = (value, index) => {
    const at = `${toX(x[index])} ${toY(value)}`;
    return index && !dotted && y[index - 1] !== null ? `L${at}` : `M${at}h0`;
  };
  return y.map((value, index) => (value === null ? "" : step(value, index))).join("");
}

export class Chart {
  constructor(height) {
    this.height = height;
    this.element = h("div.chart");
    this.element.style.height = `${height}px`;
    new ResizeObserver(() => this.draw()).observe(this.element);
  }

  /** `lines` are `{ x, y, kind, dotted }`. `xTicks` and `xText` replace the plain x axis; the y axis takes in `yRange`. */
  show(figure) {
    this.figure = figure;
    this.draw();
  }

  draw() {
    const width = this.element.clientWidth;
    if (!this.figure || !width) return;
    const { label, lines, xText = number, yRange = [] } = this.figure;
    const xTicks = this.figure.xTicks ?? ticks(extent(lines.flatMap((line) => line.x)), width / 70);
    const yTicks = ticks(extent([...yRange, ...lines.flatMap((line) => line.y)]), this.height / 40);
    const left = Math.max(52, 10 + CHARACTER_WIDTH * Math.max(...yTicks.map((tick) => number(tick).length)));
    const [right, bottom] = [width - MARGIN.right, this.height - MARGIN.bottom];
    const [toX, toY] = [scale(xTicks, left, right), scale(yTicks, bottom, MARGIN.top)];
    const grid = [...yTicks.map((t) => `M${left} ${toY(t)}H${right}`), ...xTicks.map((t) => `M${toX(t)} ${MARGIN.top}V${bottom}`)];
    this.element.replaceChildren(
      svg(
        "svg",
        { width, height: this.height, role: "img", "aria-label": label },
        svg("path", { class: "grid", d: grid.join("") }),
        yTicks.map((tick) => svg("text", { x: left - 6, y: toY(tick) + 4, "text-anchor": "end" }, number(tick))),
        xTicks.map((tick) => svg("text", { x: toX(tick), y: bottom + 16, "text-anchor": "middle" }, xText(tick))),
        lines.map((line) => svg("path", { class: `line ${line.kind}`, d: path(line, toX, toY) })),
      ),
    );
  }
}
