// What the pages share.
const PAGE = 10, { run, settings } = data, checking = run.command === "check";
const note = (...text) => html("p", { class: "note" }, text);
const plural = (n, word) => `${count(n)} ${word}${n === 1 ? "" : "s"}`;

function caption(role, record, isCrystal) {
  const size = isCrystal ? `${record.formula}, ${plural(record.size, "site")} as given` : plural(record.size, "event");
  return [html("b", {}, `${role}: ${record.id}`), ` · ${size}`, html("br", {}), record.source,
    record.warnings && html("div", { class: "warning" }, `Warning: ${record.warnings}`)];
}

function measures(pair) {
  return [
    pair.distance != null && `largest displacement ${amount(pair.distance, pair.unit)}`,
    pair.strain != null && `strain ${(100 * pair.strain).toFixed(3)}%`,
    pair.shift != null && `shift ${amount(pair.shift, pair.unit)}`,
    pair.psi_distance != null && `Ψ distance ${amount(pair.psi_distance, pair.unit)}`,
    pair.mirrored && (pair.cells ? "mirror image" : "reversed in time"),
  ].filter(Boolean).join(" · ");
}

// A formula is found as `Cl4 Na4`, `ClNa` or `NaCl`: by its elements in any order.
const elementsOf = (text) => (text.match(/[A-Z][a-z]?/g) || []).sort().join();
function matches(pair, query) {
  const names = [...pair.records.flatMap((record) => [record.id, record.formula || ""]), ...(pair.members || [])];
  const isFormula = pair.cells && /^([A-Z][a-z]?[\d.]* ?)+$/.test(query);
  return names.some((name) => name.toLowerCase().includes(query.toLowerCase()))
    || (isFormula && elementsOf(query) === elementsOf(pair.records[0].formula));
}

const search = html("input", { type: "search", id: "search", placeholder: "Search the lists below by id or formula", "aria-label": "Search by id or formula" });

function pairList(id, title, list, about, none, entryOf = entry) {
  const holder = html("div", {});
  function show(most) {
    const query = search.value.trim(), found = list.rows.filter((pair) => matches(pair, query));
    const more = html("button", {}, `Show more (${count(found.length - most)} left)`);
    more.addEventListener("click", () => show(most + 10 * PAGE));
    holder.replaceChildren();
    fill(holder, {}, [found.slice(0, most).map(entryOf), found.length > most && more,
      !found.length && note(list.rows.length ? "Nothing listed here matches the search." : none)]);
  }
  search.addEventListener("input", () => show(PAGE));
  show(PAGE);
  return html("section", { id }, html("h2", {}, title), list.rows.length > 0 && note(about), holder);
}

const leftOut = (list, what, table) => list.rows.length < list.total
  ? `Listed: the first ${count(list.rows.length)} of ${count(list.total)} ${what}; the rest are in the table “${table}”.` : "";
const table = (headings, rows) => html("table", {}, html("tr", {}, headings.map((text) => html("th", {}, text))), rows);
const cells = (attributes, values) => html("tr", attributes, values.map((value) => html("td", {}, value)));

const kinds = data.histograms.map((histogram) => histogram.title).join();
const limitsInWords = () => [
  (!kinds || kinds.includes("Crystals")) && `tolerance ${settings.tolerance} Å, strain ${short(100 * settings.strain)}%`,
  (!kinds || kinds.includes("Events")) && `time tolerance ${settings.time_tolerance}`,
  settings.keep_mirrors ? "mirror images stay apart" : "mirror images count as duplicates",
  settings.max_shift != null && `shifts up to ${settings.max_shift}`,
  settings.within?.length > 0 && `only within ${settings.within.join(", ")}`,
  settings.scale_free && "scale-free",
  settings.prefer && `preferring ${settings.prefer}`,
  settings.ignore?.length > 0 && `without ${settings.ignore.join(", ")}`,
  settings.any_elements && "any elements",
  settings.occupancy_tolerance > 0 && `occupancies within ${settings.occupancy_tolerance}`,
  settings.layers && "cells with a vacuum gap are sheets",
].filter(Boolean).join("; ");
const totalsRow = (totals) => html("div", { class: "totals" }, totals.map(([n, name]) => html("div", {}, html("b", {}, count(n)), name)));
const links = (sections) => html("nav", {}, Object.entries(sections).map(([id, title]) => html("a", { href: `#${id}` }, title)));

const rejectsSection = () => html("section", { id: "rejects" }, html("h2", {}, "Rejects by reason"),
    data.rejects.total ? table(["Rejects", "Reason", "Examples"], data.rejects.rows.map((row) => cells({}, [count(row.count), row.reason,
      row.examples.map((r) => html("div", { class: "note" }, r.source, r.id != null && `, id ${r.id}`, r.line != null && `, line ${r.line}`))])))
      : note("Nothing was rejected."),
    note(leftOut(data.rejects, "reasons", "rejects")));
