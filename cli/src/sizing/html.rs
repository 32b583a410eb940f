//! A sizing report as one web page, with no script and nothing to fetch.

use bytesize::ByteSize;
use tierline_policies::sizing::{Point, Report};

use super::text::{advice, facts, figure, footnotes, hits_heading};

const STYLE: &str = "
:root { color-scheme: light dark }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 48rem; margin: 2rem auto; padding: 0 1rem }
h1 { overflow-wrap: anywhere }
table { border-collapse: collapse; margin: 1rem 0; width: 100% }
th, td { padding: .25rem .75rem; border-bottom: 1px solid #8884; text-align: left }
.figures th, .figures td { text-align: right; font-variant-numeric: tabular-nums }
svg { width: 100%; font-size: 13px } text { fill: currentColor } line { stroke: #8885 }
polyline { fill: none; stroke: currentColor; stroke-width: 2.5 } circle { fill: currentColor }
.hits { color: #2b7bd6 } .saved { color: #d9730d } .saved polyline { stroke-dasharray: 6 4 }
";

/// The plot's left, right, top and bottom.
const FRAME: (f64, f64, f64, f64) = (56.0, 720.0, 16.0, 316.0);
const LABEL_WIDTH: f64 = 72.0;

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Sizes are on a logarithmic scale.
fn chart(report: &Report) -> String {
    let (left, right, top, bottom) = FRAME;
    let log = |point: &Point| (point.cache_bytes as f64).log2();
    let (least, most) = (report.curve.first().map_or(0.0, log), report.curve.last().map_or(0.0, log));
    let x = |point: &Point| {
        left + (right - left) * if most > least { (log(point) - least) / (most - least) } else { 0.5 }
    };
    let y = |percent: f64| bottom - (bottom - top) * percent / 100.0;

    let mut svg = String::from("<svg viewBox='0 0 760 350' role='img' aria-label='Hits against cache size'>");
    for (percent, y) in (0..=100).step_by(20).map(|percent| (percent, y(percent.into()))) {
        svg += &format!("<line x1='{left}' x2='{right}' y1='{y}' y2='{y}'/>");
        svg += &format!("<text x='{}' y='{}' text-anchor='end'>{percent}%</text>", left - 10.0, y + 4.0);
    }
    let mut labelled = f64::MIN;
    for point in &report.curve {
        if x(point) - labelled >= LABEL_WIDTH {
            labelled = x(point);
            svg += &format!(
                "<text x='{labelled:.1}' y='340' text-anchor='middle'>{}</text>",
                ByteSize(point.cache_bytes)
            );
        }
    }
    let series: [fn(&Point) -> Option<f64>; 2] =
        [|point| point.write_saved_percent, |point| Some(point.hit_percent)];
    for (class, value) in ["saved", "hits"].into_iter().zip(series) {
        let points = report.curve.iter().filter_map(|point| Some((x(point), y(value(point)?))));
        let line: String = points.clone().map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
        let dots: String = points.map(|(x, y)| format!("<circle cx='{x:.1}' cy='{y:.1}' r='4'/>")).collect();
        svg += &format!("<g class='{class}'><polyline points='{line}'/>{dots}</g>");
    }
    svg + "</svg>"
}

pub fn page(name: &str, report: &Report) -> String {
    let facts: String = facts(report)
        .iter()
        .map(|(heading, value)| format!("<tr><th>{heading}<td>{}\n", escaped(value)))
        .collect();
    let row = |point: &Point| {
        let others = [point.write_saved_percent, point.hdd_time_percent].into_iter().flatten();
        let saved: String = others.map(|percent| format!("<td>{}", figure(point, percent))).collect();
        format!("<tr><td>{}<td>{}{saved}\n", ByteSize(point.cache_bytes), figure(point, point.hit_percent))
    };
    let saved = if report.eviction_only { "" } else { "<th class='saved'>writes saved (dashed)<th>HDD load" };
    let (name, hits, rows) =
        (escaped(name), hits_heading(report), report.curve.iter().map(row).collect::<String>());
    format!(
        "<!doctype html>
<html lang='en'><meta charset='utf-8'><meta name='viewport' content='width=device-width'>
<title>Cache sizing: {name}</title><style>{STYLE}</style>
<h1>Cache sizing: {name}</h1>
<p><strong>{}</strong></p>
{}
<table class='figures'><tr><th>cache<th class='hits'>{hits}{saved}\n{rows}</table>
<p>{}</p>
<table>{facts}</table>
</html>
",
        advice(report),
        chart(report),
        Vec::from_iter(footnotes(report)).join(" "),
    )
}
