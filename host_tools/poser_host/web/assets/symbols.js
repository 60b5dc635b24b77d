// The marks on the map. The legend draws with the same functions, so the two cannot disagree.

function paint(pen, { fill, stroke, width = 1.5, dash = [] }) {
  if (fill) {
    pen.fillStyle = fill;
    pen.fill();
  }
  if (stroke) {
    pen.strokeStyle = stroke;
    pen.lineWidth = width;
    pen.setLineDash(dash);
    pen.stroke();
  }
}

function disc(pen, x, y, radius, style) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, TURN);
  paint(pen, style);
}

function polyline(pen, points, style) {
  pen.beginPath();
  for (const point of points) pen.lineTo(...point);
  paint(pen, style);
}

function diamond(pen, x, y, r, style) {
  polyline(pen, [[x - r, y], [x, y - r], [x + r, y], [x, y + r], [x - r, y]], style);
}

function square(pen, x, y, r, style) {
  pen.beginPath();
  pen.rect(x - r, y - r, 2 * r, 2 * r);
  paint(pen, style);
}

// Each takes a centre and a node's radius, in pixels. Shape and size differ as well as colour.
const SYMBOLS = {
  sleep: (pen, x, y, r) => disc(pen, x, y, 0.65 * r, { fill: COLOURS.ground, stroke: COLOURS.sleep }),
  unknown: (pen, x, y, r) => disc(pen, x, y, 0.9 * r, { stroke: COLOURS.soft, width: 1.2, dash: [1.5, 3] }),
  lps: (pen, x, y, r) => disc(pen, x, y, 0.85 * r, { fill: COLOURS.lps }),
  hps: (pen, x, y, r) => disc(pen, x, y, 1.2 * r + 1, { fill: COLOURS.hps, stroke: COLOURS.ground }),
  dead(pen, x, y, r) {
    for (const d of [r, -r]) polyline(pen, [[x - r, y - d], [x + r, y + d]], { stroke: COLOURS.dead, width: r / 2 });
  },
  fault: (pen, x, y, r) => disc(pen, x, y, 1.2 * r + 3, { stroke: COLOURS.dead, width: 2 }),
  gateway: (pen, x, y, r) => square(pen, x, y, r + 1, { fill: COLOURS.wall, stroke: COLOURS.ground }),
  target: (pen, x, y) => diamond(pen, x, y, 9, { stroke: COLOURS.ink, width: 1.8 }),
  missed: (pen, x, y) => diamond(pen, x, y, 9, { fill: `${COLOURS.dead}40`, stroke: COLOURS.dead, width: 1.8 }),
  track: (pen, x, y) => disc(pen, x, y, 4.5, { fill: COLOURS.track, stroke: COLOURS.ground, width: 1.2 }),
  range: (pen, x, y) => disc(pen, x, y, 9.5, { fill: `${COLOURS.hps}20`, stroke: COLOURS.hps, width: 1.2 }),
  spread(pen, x, y, r, [major, minor, angle] = [10, 6, -0.5]) {
    pen.beginPath();
    pen.ellipse(x, y, major, minor, angle, 0, TURN);
    paint(pen, { fill: `${COLOURS.track}30`, stroke: COLOURS.track, width: 1 });
  },
  cover: (pen, x, y) => disc(pen, x, y, 10, { fill: COLOURS.cover }),
  gap: (pen, x, y) => disc(pen, x, y, 10, { fill: hatching(pen) }),
  wall: (pen, x, y) => polyline(pen, [[x - 8, y], [x + 8, y]], { stroke: COLOURS.wall, width: 3 }),
};

/** Fill the legend from [symbol, meaning] pairs. Returns a function that shows counts in it. */
function makeLegend(entries) {
  const counters = {};
  for (const [symbol, meaning] of entries) {
    const [item, canvas] = [element("li"), element("canvas")];
    counters[symbol] = Object.assign(element("b"), { id: `count-${symbol}` });
    item.append(canvas, counters[symbol], meaning);
    byId("legend").append(item);
    keepPainted(canvas, () => SYMBOLS[symbol](freshContext(canvas), 11, 11, 5));
  }
  return (nodes) => {
    const counts = { sleep: 0, lps: 0, hps: 0, dead: 0, unknown: 0 };
    for (const { state } of nodes) if (state in counts) counts[state]++;
    for (const state in counts) if (counters[state]) setText(counters[state], String(counts[state]));
  };
}
