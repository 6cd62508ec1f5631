// Places switches so that their distances on the screen follow their distances in hops (stress majorization).

/** Pairs of switches that are worked through in all, so that a large network takes a moment and no more. */
const WORK = 2e7;

/** The hops from one switch to each, with those that it cannot reach at -1. @param {number[][]} near @param {number} from */
function hopsFrom(near, from) {
  const hops = new Int16Array(near.length).fill(-1);
  hops[from] = 0;
  const queue = [from];
  for (const at of queue) {
    for (const next of near[at].filter((next) => hops[next] < 0)) {
      hops[next] = hops[at] + 1;
      queue.push(next);
    }
  }
  return hops;
}

/** Turns points so that they are wider than high. @param {number[][]} points */
function levelled(points) {
  const [cx, cy] = [0, 1].map((axis) => points.reduce((sum, point) => sum + point[axis], 0) / points.length);
  const centred = points.map(([x, y]) => [x - cx, y - cy]);
  const [skew, excess] = centred.reduce(([a, b], [x, y]) => [a + 2 * x * y, b + x * x - y * y], [0, 0]);
  const angle = Math.atan2(skew, excess) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return centred.map(([x, y]) => [x * cos + y * sin, y * cos - x * sin]);
}

/**
 * @param {number} count
 * @param {number[][]} links Pairs of indices.
 * @returns {number[][]} For each switch x and y, in hops from the middle.
 */
export function arrange(count, links) {
  /** @type {number[][]} */
  const near = Array.from({ length: count }, () => []);
  links.forEach(([a, b]) => near[a].push(b));
  const hops = near.map((_, from) => hopsFrom(near, from));
  const apart = hops.reduce((most, row) => Math.max(most, ...row), 0) + 1;
  /** @param {number} a @param {number} b */
  const distance = (a, b) => (hops[a][b] < 0 ? apart : hops[a][b]);
  /** @param {number[]} from */
  const farthest = (...from) => {
    const scores = near.map((_, to) => Math.min(...from.map((one) => distance(one, to))));
    return scores.indexOf(Math.max(...scores));
  };
  // The start is the distances to two pairs of far ends, with a twist to part switches that are alike.
  const west = farthest(0);
  const east = farthest(west);
  const north = farthest(west, east);
  const south = farthest(west, east, north);
  const points = near.map((_, at) => [
    distance(west, at) - distance(east, at) + Math.cos(at * 2.4) / 3,
    distance(north, at) - distance(south, at) + Math.sin(at * 2.4) / 3,
  ]);
  for (let round = 0; round < Math.min(300, WORK / count ** 2) && count > 1; round++) {
    points.forEach((point, a) => {
      let [x, y, weights] = [0, 0, 0];
      for (let b = 0; b < count; b++) {
        if (b === a) continue;
        const other = points[b];
        const dx = point[0] - other[0];
        const dy = point[1] - other[1];
        const wanted = distance(a, b);
        const stretch = wanted / (Math.sqrt(dx * dx + dy * dy) || 1);
        const weight = 1 / (wanted * wanted);
        x += weight * (other[0] + dx * stretch);
        y += weight * (other[1] + dy * stretch);
        weights += weight;
      }
      points[a] = [x / weights, y / weights];
    });
  }
  const level = levelled(points);
  // The first switch goes to the upper left.
  return level.map((point) => point.map((value, axis) => (level[0][axis] > 0 ? -value : value)));
}
