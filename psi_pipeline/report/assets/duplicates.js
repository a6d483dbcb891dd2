// The page for a run or a check.
function detail(pair) {
  const roles = ["Kept", pair.reason ? "Also kept" : "Duplicate"];
  const captions = pair.records.map((record, i) => caption(roles[i], record, pair.cells));
  const pictures = pair.cells
    ? drawCells(pair.cells).map((canvas, i) => html("figure", {}, canvas, html("figcaption", {}, captions[i])))
    : html("figure", {}, drawTimelines(pair, roles.map((role) => role.toLowerCase())), captions.map((text) => html("figcaption", {}, text)));
  const across = pair.cells ? `, across the planes ${pair.spacing} Å apart` : "";
  const cut = pair.cells ? pair.cells.some((cell) => cell.cut) : pair.timelines.some((line, i) => line.starts.length < pair.records[i].size);
  return html("div", {},
    html("p", {}, pair.reason ? `Kept apart: ${pair.reason}.` : measures(pair)),
    html("div", { class: "row" }, pictures, html("figure", { class: "curves" }, drawCurves(pair.curves, pair.unit),
      html("figcaption", {}, html("b", {}, "Density functions"), `${across}: the fraction covered exactly k times as each interval grows by t. Broad: ${roles[0].toLowerCase()}. Dashed: ${roles[1].toLowerCase()}.`))),
    pair.cells && note(pair.aligned ? "The duplicate is drawn in the kept record's cell, as the match places it." : "Each is drawn in its own reduced cell.", " Drag to turn."),
    cut && note("These records are large, and only part of each is drawn."),
    pair.count > 1 && [note(`Drawn is the duplicate that fits least well. ${pair.members.length < pair.count ? `The first ${pair.members.length}` : "All"} of the group's duplicates:`),
      html("p", { class: "note members" }, pair.members.join(", "))]);
}

function entry(pair) {
  const [kept, other] = pair.records, formula = kept.formula ? ` (${kept.formula})` : "";
  const text = pair.count > 1 ? ` has ${plural(pair.count, "duplicate")}` : pair.reason ? ` and ${other.id}` : ` has the duplicate ${other.id}`;
  const query = search.value.trim().toLowerCase();
  const member = query && pair.count > 1 && pair.members.find((name) => name.toLowerCase().includes(query));
  const aside = pair.reason ? "" : pair.closeness > 1e-6 ? `${pair.count > 1 ? "up to " : ""}${Math.ceil(100 * pair.closeness)}% of the limit` : "exact";
  const node = html("details", {}, html("summary", {}, html("b", {}, kept.id), formula, text, member && `, among them ${member}`, html("span", { class: "note" }, aside)));
  node.addEventListener("toggle", () => node.append(detail(pair)), { once: true });
  return node;
}

function sourceTable(view) {
  const paths = view.rows.flatMap((row) => row.slice(0, 2));
  let stem = paths[0].slice(0, paths[0].lastIndexOf("/") + 1);
  while (!paths.every((path) => path.startsWith(stem))) stem = stem.slice(0, stem.slice(0, -1).lastIndexOf("/") + 1);
  const rows = view.rows.map(([kept, other, n]) => cells(kept === other ? {} : { class: "across" },
    [count(n), kept.slice(stem.length), kept === other ? `the same ${view.by}` : other.slice(stem.length)]));
  const whole = [table(["Duplicates", `Kept record's ${view.by}`, `Duplicate's ${view.by}`], rows),
    note(stem && `Paths are within ${stem}. `, leftOut(view, "pairs", "duplicates"))];
  return rows.length > 15 ? html("details", {}, html("summary", {}, `By ${view.by}: ${plural(view.total, "pair")}`), whole) : whole;
}

const totals = [[run.records, "records"], [run.kept, checking ? "new" : "kept"], [run.duplicates, checking ? "in the database" : "duplicates"],
  [data.groups.total, "groups"], [run.rejected, "rejected"], [run.warned, "with warnings"]];
const rates = [[run.unique_rate, "unique"], [run.novel_rate, "novel"], [run.unique_novel_rate, "unique and novel"]];
const sections = { distances: "Distances", groups: "Largest groups", calls: "Closest calls", lookalikes: "Kept apart", sources: "Sources", rejects: "Rejects" };

fill(document.getElementById("report"), {}, [
  note(`${data.folder} · run ${run.run}, ${run.started} UTC · ${limitsInWords()}`),
  settings.match === "psi" && html("p", { class: "warning" }, "These groups rest on Ψ alone (--match psi) and were not confirmed. Records that differ can share Ψ."),
  run.sources_missing > 0 && html("p", { class: "warning" }, `${plural(run.sources_missing, "source file")} that went missing may hold the kept records. Run with --prune before you delete duplicates.`),
  run.shifted > 0 && html("p", { class: settings.max_shift == null ? "warning" : "note", id: "shifted" },
    `${count(run.shifted)} of the duplicates are shifted or reversed in time. `,
    settings.max_shift == null ? "If the time of day matters, run with --max-shift 0." : "--max-shift allows that."),
  totalsRow(totals),
  run.novel_rate != null && html("div", { class: "totals", id: "rates" },
    rates.map(([rate, name]) => html("div", {}, html("b", {}, `${(100 * rate).toFixed(1)}%`), name))),
  links(sections),
  html("section", { id: "distances" }, html("h2", {}, "Distances against the limits"),
    note(!kinds ? "There are no duplicates." : data.histograms.some((histogram) => histogram.limit)
      && "Every duplicate counts here. A pair within half of the limits is always found. Bars that crowd the limit mean that another limit would give other groups."),
    html("div", { class: "row" }, data.histograms.map((histogram) => histogram.limit
      ? html("figure", {}, html("figcaption", {}, html("b", {}, histogram.title)), drawHistogram(histogram, "duplicates"))
      : html("p", {}, `${histogram.title}: the limit is 0, so all ${count(histogram.counts[0])} duplicates are exact.`)))),
  search,
  pairList("groups", "Largest groups", data.groups,
    ["Open one to see the kept record beside a duplicate. ", leftOut(data.groups, "groups", "duplicates")], "There are no duplicates."),
  pairList("calls", "Closest calls", data.calls,
    ["The duplicates nearest to a limit: check these first. ", leftOut(data.calls, "inexact duplicates", "duplicates")], "No duplicate needed any of the tolerance."),
  pairList("lookalikes", "Equal Ψ, kept apart", data.lookalikes,
    ["Their fingerprints agree within the limits, but confirmation did not, so both stay. ",
      data.lookalikes.rows.length < data.lookalikes.total && `Of ${count(data.lookalikes.total)} pairs that passed a quick Ψ test, up to 500 were examined and up to 100 whose full Ψ agrees are listed.`],
    data.lookalikes.total > 500 ? "None among the first 500 candidates." : "None were found."),
  html("section", { id: "sources" }, html("h2", {}, "Duplicates between sources"),
    note(data.sources[0].total ? "Shaded rows cross from one source to another, as a leak from a training set into a test set would."
      : checking ? "The kept records' sources are in the database's own tables." : "There are no duplicates."),
    data.sources.filter((view) => view.total).map(sourceTable)),
  rejectsSection(),
]);
