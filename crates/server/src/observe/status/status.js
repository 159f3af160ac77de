// Polls /metrics and shows the rates between polls. Names go in as text only, never as markup.
"use strict";

const POLL_MS = 1000;
const HISTORY_POINTS = 60;
const NOTHING = "–";

/** Each metric's series, by name, as { labels, value }. */
function parse(text) {
  const metrics = new Map();
  for (const line of text.split("\n")) {
    const match = /^(\w+)(?:\{(.*)\})? (\S+)$/s.exec(line);
    if (!match) continue;
    const labels = {};
    for (const [, name, value] of (match[2] ?? "").matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/gs)) {
      labels[name] = value.replace(/\\(.)/g, "$1");
    }
    if (!metrics.has(match[1])) metrics.set(match[1], []);
    metrics.get(match[1]).push({ labels, value: Number(match[3]) });
  }
  const all = (name) => metrics.get(`eeva_${name}`) ?? [];
  const one = (name, label, wanted) =>
    all(name).find((series) => !label || series.labels[label] === wanted)?.value;
  return { all, one, seconds: performance.now() / 1000 };
}

const count = (value) => Math.round(value).toLocaleString("en");
const percent = (share) => `${(100 * share).toFixed(1)}%`;
function time(seconds) {
  if (seconds >= 1) return `${seconds.toFixed(1)} s`;
  return seconds < 1e-3 ? `${(seconds * 1e6).toFixed(0)} µs` : `${(seconds * 1e3).toFixed(1)} ms`;
}
function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 5);
  const figure = (bytes / 1024 ** power).toLocaleString("en", { maximumFractionDigits: 1 });
  return `${figure} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}
const show = (value, format) => (Number.isFinite(value) ? format(value) : NOTHING);

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function bar(share, className = "") {
  const fill = element("div", "");
  fill.style.width = percent(Math.min(share || 0, 1));
  return element("td", `bar ${className}`, fill);
}

const number = (text) => element("td", "number", text);
const figure = (name, text) => element("div", "", element("dt", "", name), element("dd", "", text));

/** The figures of each tile, from two polls. */
function tiles(now, before) {
  const grown = (...series) => now.one(...series) - before.one(...series);
  const perSecond = (amount) => amount / (now.seconds - before.seconds);
  const hitRatio = (title, access) => {
    const hits = grown("page_hits_total", "access", access);
    const all = hits + grown("page_misses_total", "access", access);
    return [title, hits / all, percent, `${show(perSecond(all), count)} pages/s`];
  };
  const quantile = (name, share) => {
    const wanted = share * grown(`${name}_count`);
    let [low, below] = [0, 0];
    for (const { labels } of wanted > 0 ? now.all(`${name}_bucket`) : []) {
      const [high, upTo] = [Number(labels.le), grown(`${name}_bucket`, "le", labels.le)];
      if (upTo >= wanted) return low + ((high || low) - low) * (wanted - below) / (upTo - below);
      [low, below] = [high, upTo];
    }
    return NaN;
  };
  const latency = (title, name) =>
    [title, quantile(name, 0.5), time, `p99 ${show(quantile(name, 0.99), time)}`];
  const conflicts = `${show(perSecond(grown("conflicts_total")), count)} conflicts/s`;
  return [
    hitRatio("Get hits", "get"),
    hitRatio("Scan hits", "scan"),
    hitRatio("Write hits", "write"),
    ["Commits/s", perSecond(grown("commits_total")), count, conflicts],
    latency("Commit, median", "commit_duration_seconds"),
    latency("Read, median", "read_duration_seconds"),
  ];
}

const histories = new Map();

function sparkline(title, value) {
  const history = [...(histories.get(title) ?? []), value].slice(-HISTORY_POINTS);
  histories.set(title, history);
  const top = Math.max(...history.filter(Number.isFinite), 1e-9);
  const points = history.map((point, x) => `${x},${1 - point / top}`);
  const [svg, line] = ["svg", "polyline"].map((tag) =>
    document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.setAttribute("viewBox", `0 0 ${Math.max(history.length - 1, 1)} 1`);
  svg.setAttribute("preserveAspectRatio", "none");
  line.setAttribute("points", points.filter((point) => !point.includes("NaN")).join(" "));
  svg.append(line);
  return svg;
}

function diskFigures(now) {
  const figures = [
    ["In use", now.one("used_slots") * now.one("page_size_bytes")],
    ["Data file", now.one("data_file_bytes")],
    ["Log", now.one("log_bytes")],
    ["Free on the disk", now.one("disk_free_bytes")],
  ];
  return figures.map(([name, bytes]) => figure(name, show(bytes, size)));
}

function remoteFigures(now, before) {
  const [hits, misses] = ["hits", "misses"].map((kind) =>
    now.one(`cache_${kind}_total`) - before.one(`cache_${kind}_total`));
  const unmoved = now.one("remote_unmoved_pages") * now.one("page_size_bytes");
  const role = now.one("writer") ? [
    figure("Role", `Writer, epoch ${now.one("remote_epoch")}`),
    figure("Behind by", `${time(now.one("remote_lag_seconds"))}, ${count(now.one("remote_lag_commits"))} commits`),
  ] : [
    figure("Role", `Replica of ${now.all("replica_writer_info")[0]?.labels.address ?? "an unknown writer"}`),
    figure("Lag", time(now.one("replica_lag_seconds"))),
    figure("New commits", now.one("replica_hears_writer") ? "Told by the writer" : "Polled from the remote"),
  ];
  return [
    ...role,
    figure("Stored", size(now.one("remote_stored_bytes"))),
    figure("Cached", `${size(now.one("cache_bytes"))} of ${size(now.one("cache_capacity_bytes"))}`),
    figure("Cache hits", show(hits / (hits + misses), percent)),
    ...(unmoved ? [figure("Still to move", size(unmoved))] : []),
  ];
}

function requestRows(now, before) {
  return now.all("remote_requests_total").map(({ labels: { kind }, value: total }) => {
    const perSecond = (name) =>
      (now.one(name, "kind", kind) - before.one(name, "kind", kind)) / (now.seconds - before.seconds);
    return element("tr", "", element("td", "", kind.toUpperCase()),
      number(show(perSecond("remote_requests_total"), count)),
      number(show(perSecond("remote_bytes_total"), size)), number(count(total)),
      number(count(now.one("remote_failed_requests_total", "kind", kind))));
  });
}

function partitionRows(now) {
  const partitions = now.all("partition_frames").sort((a, b) => a.labels.partition - b.labels.partition);
  return partitions.map(({ labels: { partition }, value: frames }) => {
    const dirty = now.one("partition_dirty_frames", "partition", partition) / frames;
    const free = now.one("free_list_depth", "partition", partition);
    const cells = [number(count(frames)), number(count(free)), number(percent(dirty)), bar(dirty, "warm")];
    return element("tr", "", element("td", "", partition), ...cells);
  });
}

function tableRows(now) {
  // Rewards span orders of magnitude, and their unit drifts with aging: only their order matters.
  const rewards = now.all("table_reward").map((series) => series.value).filter((value) => value > 0);
  const [low, high] = [Math.log(Math.min(...rewards) / 2), Math.log(Math.max(...rewards))];
  const tables = now.all("table_resident_pages").sort((a, b) => b.value - a.value);
  return tables.map(({ labels: { table }, value: resident }) => {
    const pages = now.one("table_written_pages", "table", table);
    const reward = now.one("table_reward", "table", table);
    const share = Math.min(resident / pages, 1);
    return element("tr", "", element("td", "name", table), number(count(pages)),
      number(count(resident)), number(show(share, percent)), bar(share),
      number(show(reward, (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 }))),
      bar(reward > 0 ? (Math.log(reward) - low) / (high - low) : 0, "warm"));
  });
}

function fill(id, ...children) {
  document.getElementById(id).replaceChildren(...children);
}

function setHealth(text) {
  fill("health", text);
  document.getElementById("health").classList.toggle("good", text === "serving");
}

function render(now, before) {
  const { version, policy, io } = now.all("build_info")[0].labels;
  const pool = size(now.one("frames") * now.one("page_size_bytes"));
  fill("about", `${version} · ${policy} · ${io} I/O · ${pool} pool`);
  const troubles = [
    ["disk_full", "the disk is full"],
    ["remote_down", "the remote is down or slow"],
    ["replica_too_far_behind", "this replica is too far behind"],
    ["remote_damaged_objects", "some of the remote's objects are damaged"],
    ["damaged_pages", "some pages are damaged"],
  ];
  setHealth(troubles.find(([name]) => now.one(name))?.[1] ?? "serving");
  fill("tiles", ...tiles(now, before).map(([title, value, format, detail]) =>
    element("div", "tile", element("h2", "", title), element("strong", "", show(value, format)),
      element("small", "", detail), sparkline(title, value))));
  fill("disk", ...diskFigures(now));
  const hasRemote = now.all("remote_epoch").length > 0;
  document.getElementById("remote-panel").hidden = !hasRemote;
  fill("remote", ...(hasRemote ? remoteFigures(now, before) : []));
  fill("requests", ...requestRows(now, before));
  fill("partitions", ...partitionRows(now));
  const rows = tableRows(now);
  fill("tables", ...rows);
  fill("note", `${count(rows.length)} of ${count(now.one("tables"))} tables, by resident pages. ` +
    "Reward is per page, and its bars are logarithmic.");
}

async function poll(before) {
  let now;
  try {
    // A relative URL would inherit a password in the page's, which fetch refuses.
    const response = await fetch(new URL("metrics", location.href));
    if (!response.ok) throw new Error(response.statusText);
    now = parse(await response.text());
    render(now, before ?? now);
  } catch {
    now = undefined;
    setHealth("no answer from the server");
  }
  setTimeout(poll, POLL_MS, now);
}

poll();
