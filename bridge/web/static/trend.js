// One strip for each fast value, on a time axis that widens as the history grows.

import { Chart } from "./chart.js";
import { card, h, render } from "./dom.js";
import { readingView } from "./words.js";

const STEPS = [15, 30, 60, 120];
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
    const step = STEPS.find((step) => 5 * step >= span) ?? span / 5;
    const xTicks = [-5, -4, -3, -2, -1, 0].map((index) => index * step);
    series.forEach(({ path, values }, index) => {
      const [{ caption, chart }, { point, reading }] = [this.strips[index], lookUp(path)];
      render(caption, reading, () => [h("span", point.name), readingView(reading, point)]);
      const x = values.map((_, sample) => (sample + 1 - values.length) * period);
      chart.show({ label: `Trend of ${point.name}`, lines: [{ x, y: values, kind: "measured" }], xTicks, xText: timeText });
    });
  }
}
