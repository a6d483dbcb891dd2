// The page for a folder of `psi nearest`.
const scoreOf = (pair) => (pair.cells ? `${short(pair.score)} × the limits` : amount(pair.score, pair.unit));
const unpaired = (pair) => [[pair.missing, "missing"], [pair.extra, "extra"], [pair.late, "moved"]]
  .filter(([n]) => n).map(([n, word]) => `${count(n)} ${word}`).join(", ");

function neighborDetail(pair) {
  const captions = pair.records.map((record, i) => caption(["Neighbour", "Record"][i], record, pair.cells));
  const pictures = pair.cells
    ? drawCells(pair.cells).map((canvas, i) => html("figure", {}, canvas, html("figcaption", {}, captions[i])))
    : html("figure", { class: "wide" }, drawTimelines(pair, ["neighbour", "record"]), captions.map((text) => html("figcaption", {}, text)));
  return html("div", {}, html("p", {}, measures(pair)), html("div", { class: "row" }, pictures), note(pair.cells
    ? "The record is drawn in its neighbour's cell, as the best fit places it. Ringed: the sites that moved most, if beyond the tolerance. Drag to turn."
    : "Red: the neighbour's events that are missing, and the record's that are extra. Purple: events that moved."));
}

function neighborEntry(pair) {
  const [neighbor, record] = pair.records, formula = record.formula ? ` (${record.formula})` : "";
  const node = html("details", {}, html("summary", {}, html("b", {}, record.id), formula, ` is nearest to ${neighbor.id}`,
    html("span", { class: "note" }, [unpaired(pair), scoreOf(pair)].filter(Boolean).join(" · "))));
  node.addEventListener("toggle", () => node.append(neighborDetail(pair)), { once: true });
  return node;
}

const totals = [[run.records, "records"], [run.isolated, "with no neighbour"], [run.rejected, "rejected"], [run.warned, "with warnings"]];
const sections = { scores: "Scores", nearest: "Nearest pairs", isolated: "Most isolated", rejects: "Rejects" };
document.title = document.querySelector("h1").textContent = "Nearest neighbours";

fill(document.getElementById("report"), {}, [
  note(`${data.folder} · run ${run.run}, ${run.started} UTC · ${limitsInWords()}`),
  totalsRow(totals),
  links(sections),
  html("section", { id: "scores" }, html("h2", {}, "Scores against the limit"),
    note(data.histograms.length ? "A good limit lies in a valley: between the near copies on its left and the different records on its right."
      : "No record has a neighbour."),
    html("div", { class: "row" }, data.histograms.map((histogram) =>
      html("figure", {}, html("figcaption", {}, html("b", {}, histogram.title)), drawHistogram(histogram, "records"))))),
  search,
  pairList("nearest", "Nearest pairs", data.nearest, ["Open one to see what differs. ", leftOut(data.nearest, "records", "nearest")],
    "No record has a neighbour.", neighborEntry),
  pairList("isolated", "Most isolated", data.isolated, "The records that are farthest from their nearest neighbour. In a log split by day, these are its anomalies.",
    "No record has a neighbour.", neighborEntry),
  data.alone.total > 0 && html("section", { id: "alone" },
    note(`With no neighbour within reach, and so more isolated still: ${plural(data.alone.total, run.novel_rate == null ? "kept record" : "record")}. `,
      data.alone.rows.length < data.alone.total && `The first ${data.alone.rows.length}:`),
    html("p", { class: "note members" }, data.alone.rows.join(", "))),
  rejectsSection(),
]);
