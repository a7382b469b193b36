// One channel of one stream, as SVG. A missing number is null.

const MARGIN = { left: 16, right: 12, top: 8, bottom: 24 };
const LETTER = 7.7; // pixels across one of a label's, at most
const EPOCH = 1e9; // stamps beyond this are seconds since 1970
const CLOCK_STEPS = [1, 2, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 21600, 43200];
const DAY = 86400;

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return node;
}

/** Write a number down to the digit of `step`. */
export function rounded(number, step) {
  const last = Math.floor(Math.log10(step)), first = Math.floor(Math.log10(Math.abs(number) || step));
  if (!Number.isFinite(last)) return String(Number(number.toPrecision(6)));
  if (first < 9 && last >= -8) return number.toFixed(Math.max(-last, 0));
  return number ? number.toExponential(Math.min(Math.max(first - last, 0), 15)) : "0";
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}

function ticks([low, high], step, shift = 0) {
  const first = Math.ceil((low + shift) / step);
  return Array.from({ length: 40 }, (_, k) => (first + k) * step - shift).filter((tick) => tick <= high);
}

function span(numbers, room) {
  const low = Math.min(...numbers), high = Math.max(...numbers), size = Math.max(Math.abs(low), Math.abs(high));
  const pad = high - low > size * 1e-13 ? (high - low) * room : Math.min(size * 0.01, 1) + size * 1e-12 || 1;
  return [low - pad, high + pad];
}

/** The stamps, if every sample has one and they never go back, or else the samples' numbers. */
function timeAxis({ n, t }, count) {
  const stamped = t.every((each, k) => each !== null && (k === 0 || each >= t[k - 1]));
  const at = stamped ? t : n, range = span(at, 0.005), least = (range[1] - range[0]) / count;
  const start = new Date(range[0] * 1000);
  if (!stamped || range[0] < EPOCH || Number.isNaN(start.getTime())) {
    const step = Math.max(roundStep(least), stamped ? 0 : 1);
    const label = (x) => (stamped ? `${rounded(x, step)} s` : `sample ${x}`);
    return { at, range, ticks: ticks(range, step), label };
  }
  const step = least < 0.5 ? roundStep(least) : (CLOCK_STEPS.find((s) => s >= least) ?? DAY * Math.ceil(least / DAY));
  const format = new Intl.DateTimeFormat([], {
    ...(range[1] - range[0] > DAY / 2 && { month: "short", day: "numeric" }),
    ...(step < DAY && { hour: "2-digit", minute: "2-digit", hourCycle: "h23" }),
    ...(step < 60 && { second: "2-digit" }),
    ...(step < 1 && { fractionalSecondDigits: 3 }),
  });
  const label = (x) => format.format(Math.round(x * 1000));
  return { at, range, ticks: ticks(range, step, -60 * start.getTimezoneOffset()), label };
}

/** The indices of each unbroken run of numbers. */
function runs(numbers) {
  const found = [[]];
  numbers.forEach((number, k) => (number === null ? found.push([]) : found.at(-1).push(k)));
  return found.filter((run) => run.length);
}

/** Outliers do not set the scale, and those beyond it stand at its edge. */
export function chart(stream, { reading, value, std }, width, height) {
  const svg = shape("svg", { viewBox: `0 0 ${width} ${height}`, height, role: "img", "aria-label": "Recent samples" });
  const edge = (sign) => value.map((v, k) => (v === null || std[k] === null ? null : v + sign * 2 * std[k]));
  const [lower, upper] = [edge(-1), edge(1)];
  const [taken, rejected] = [0, 1].map((flag) => reading.map((y, k) => (stream.outlier[k] === flag ? y : null)));
  const shown = [...taken, ...value, lower.at(-1), upper.at(-1)].filter(Number.isFinite);
  if (!shown.length) return svg;

  const range = span(shown, 0.08), step = roundStep((range[1] - range[0]) / (height / 40)), levels = ticks(range, step);
  const left = MARGIN.left + LETTER * Math.max(5, ...levels.map((level) => rounded(level, step).length));
  const [right, top, bottom] = [width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const time = timeAxis(stream, (right - left) / 130);
  const scale = ([low, high], from, to) => (number) =>
    +(from + (to - from) * Math.min(Math.max((number - low) / (high - low) || 0, 0), 1)).toFixed(1);
  const [x, y] = [scale(time.range, left, right), scale(range, bottom, top)];
  const point = (numbers) => (k) => `${x(time.at[k])} ${y(numbers[k])}`;
  const marks = (numbers, mark) => runs(numbers).flat().map((k) => `M${point(numbers)(k)}${mark}`);

  const paths = {
    grid: [...levels.map((l) => `M${left} ${y(l)}H${right}`), ...time.ticks.map((t) => `M${x(t)} ${top}V${bottom}`)],
    band: runs(lower).map((run) => `M${run.map(point(upper)).join("L")}L${run.reverse().map(point(lower)).join("L")}Z`),
    reading: marks(taken, "h0"),
    value: runs(value).map((run) => `M${run.map(point(value)).join("L")}h0`),
    outlier: marks(rejected, "m-4 -4l8 8m0 -8l-8 8"),
  };
  for (const [name, parts] of Object.entries(paths)) svg.append(shape("path", { class: name, d: parts.join("") }));
  for (const level of levels) {
    svg.append(shape("text", { x: left - 8, y: y(level) + 4, "text-anchor": "end" }, rounded(level, step)));
  }
  for (const tick of time.ticks.filter((tick) => x(tick) < width - 36)) {
    svg.append(shape("text", { x: x(tick), y: height - 6, "text-anchor": "middle" }, time.label(tick)));
  }
  return svg;
}
