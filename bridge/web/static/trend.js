// One strip for each fast value, on a time axis that widens as the history grows.

import { Chart } from "./chart.js";
import { card, h, render } from "./dom.js";
import { readingView } from "./words.js";

const AXES = [
  [-60, -45, -30, -15, 0],
  [-120, -90, -60, -30, 0],
  [-300, -240, -180, -120, -60, 0],
  [-600, -480, -360, -240, -120, 0],
];
const timeText = (seconds) => (seconds === 0 ? "now" : seconds % 60 ? `−${-seconds} s` : `−${-seconds / 60} min`);

export class Trend {
  constructor() {
    this.body = h("div");
    this.element = card("trend", "Trend", this.body);
  }

  /** `lookUp` gives a path's point and reading. */
  update({ period, series }, lookUp) {
    series = series.filter(({ path }) => lookUp(path));
    render(this.body, series.map(({ path }) => path), () => {
      this.strips = series.map(() => ({ caption: h("figcaption"), chart: new Chart(series.length > 3 ? 96 : 120) }));
      const figures = this.strips.map(({ caption, chart }) => h("figure", caption, chart.element));
      return figures.length ? figures : h("p.empty", "No fast value has been read yet.");
    });
    const span = period * Math.max(...series.map(({ values }) => values.length));
    const xTicks = AXES.find(([start]) => -start >= span) ?? AXES.at(-1);
    series.forEach(({ path, values }, index) => {
      const [{ caption, chart }, { point, reading }] = [this.strips[index], lookUp(path)];
      render(caption, reading, () => [h("span", point.name), readingView(reading, point)]);
      const x = values.map((_, sample) => (sample + 1 - values.length) * period);
      const yRange = reading[3] === "%" ? [0, 100] : [];
      const lines = [{ x, y: values, kind: "measured" }];
      chart.show({ label: `Trend of ${point.name}`, lines, xTicks, xText: timeText, yRange });
    });
  }
}
