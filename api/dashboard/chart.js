// Line charts, by uPlot.

/** @import { Figure } from "./format.js" */
/** @import Plot from "uplot" */
import { Component, h } from "./vendor/preact.js";

const HEIGHT = 150;
/** A chart over time is at least this wide, in seconds. */
const SPAN_MIN = 60;

/**
 * @typedef {object} Props
 * @property {string} name
 * @property {number[]} x Times or, with `formatX`, sizes.
 * @property {{ label: string, colour: string, values: (number | null)[] }[]} lines `colour` is a variable of the style sheet.
 * @property {(value: Figure) => string} format
 * @property {(value: Figure) => string} [formatX]
 * @property {number} [top] Of the vertical axis.
 * @property {boolean} [isBinary] Whether that has ticks at powers of two.
 */

/** @extends {Component<Props>} */
export class Chart extends Component {
  /** @type {Plot | undefined} */
  plot;
  resizing = new ResizeObserver(([{ contentRect }]) =>
    this.plot?.setSize({ width: contentRect.width, height: HEIGHT }),
  );

  /** As it is in the current theme. @param {string} variable @param {number} [opacity] */
  colour(variable, opacity = 1) {
    return () => {
      const { style } = this.element();
      style.outlineColor = `var(--${variable})`;
      return getComputedStyle(this.element()).outlineColor.replace(")", `, ${opacity})`);
    };
  }

  element() {
    return /** @type {HTMLElement} */ (this.base);
  }

  /** @returns {Plot.AlignedData} */
  data() {
    return [this.props.x, ...this.props.lines.map((line) => line.values)];
  }

  /** @override */
  componentDidMount() {
    const { lines, format, formatX, top, isBinary } = this.props;
    const axis = {
      stroke: this.colour("faint"),
      ticks: { show: false },
      grid: { stroke: this.colour("line"), width: 1 },
    };
    /** @type {(value: Figure) => string} */
    const clock = (time) =>
      time == null ? "" : new Date(time * 1000).toLocaleTimeString(undefined, { hourCycle: "h23" });
    /** The legend has the latest until something is pointed at. @type {(format: Props["format"]) => Plot.Series.Value} */
    const legend = (format) => (plot, value, series, place) =>
      format(place === null && !formatX ? plot.data[series].at(-1) : value);
    /** @type {Plot.Options} */
    const options = {
      width: this.element().clientWidth,
      height: HEIGHT,
      padding: [10, 28, 0, 0],
      cursor: { drag: { x: false, y: false }, y: false },
      scales: {
        x: formatX
          ? { time: false, distr: 3, log: 2 }
          : { range: (_, first, last) => [Math.min(first, last - SPAN_MIN), last] },
        y: { range: (_, __, most) => [0, top ?? (1.15 * most || (isBinary ? 1 << 20 : 1))] },
      },
      axes: [
        {
          ...axis,
          size: 28,
          space: 90,
          values: (_, ticks) => ticks.map((tick) => (tick === null ? "" : (formatX ?? clock)(tick))),
        },
        {
          ...axis,
          size: 62,
          values: (_, ticks) => ticks.map(format),
          ...(isBinary && { incrs: Array.from({ length: 52 }, (_, power) => 2 ** power) }),
        },
      ],
      series: [
        { label: formatX ? "Size" : "Time", value: legend(formatX ?? clock) },
        ...lines.map(({ label, colour }) => ({
          label,
          stroke: this.colour(colour),
          fill: this.colour(colour, 0.1),
          width: 2,
          points: { show: Boolean(formatX) },
          value: legend(format),
        })),
      ],
    };
    this.plot = new uPlot(options, this.data(), this.element());
    this.resizing.observe(this.element());
  }

  /** @override */
  componentDidUpdate() {
    this.plot?.setData(this.data());
  }

  /** @override */
  componentWillUnmount() {
    this.resizing.disconnect();
    this.plot?.destroy();
  }

  /** @override */
  render() {
    return h("figure", { class: "chart", "aria-label": this.props.name });
  }
}
