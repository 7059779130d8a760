//! The report as one page, with no script and nothing to fetch.

use super::findings::{Findings, Group};
use crate::output::count;
use safepar_compiler::execution::Row;
use safepar_runtime::monitor::Verdict;

const GROUPS_SHOWN: usize = 100;
const LEGEND: &str = r#"<p class="note"><span class="key"></span>call<span class="key" style="background:var(--block)"></span>branch of a
block, which is shaded<span class="key" style="background:var(--bad)"></span>call at fault</p>"#;

fn escaped(text: &str) -> String {
    [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;")]
        .iter()
        .fold(text.to_owned(), |text, (character, entity)| text.replace(*character, entity))
}

/// Text in which backticks mark code.
fn with_code(text: &str) -> String {
    escaped(text)
        .split('`')
        .enumerate()
        .map(|(index, part)| if index % 2 == 1 { format!("<code>{part}</code>") } else { part.to_owned() })
        .collect()
}

pub fn page(findings: &Findings, input: &str, problems: &[String]) -> String {
    let heads: String = Verdict::ALL.map(|verdict| format!("<th>{}</th>", verdict.name())).concat();
    let row = |(name, counts): (&str, &[usize; 4])| {
        let cell = |(verdict, &runs): (Verdict, &usize)| {
            format!("<td class=\"{}\">{runs}</td>", if runs > 0 { verdict.name() } else { "soft" })
        };
        format!(
            "<tr><th><code>{}</code></th>{}</tr>\n",
            escaped(name),
            Verdict::ALL.into_iter().zip(counts).map(cell).collect::<String>()
        )
    };
    let rows: String = findings.policy.program.rules.subjects().zip(&findings.counts).map(row).collect();
    let problems: String =
        problems.iter().map(|problem| format!("<pre class=\"violated\">{}</pre>\n", escaped(problem))).collect();
    let groups = findings.groups();
    let sections: String = groups.iter().take(GROUPS_SHOWN).map(|group| section(group)).collect();
    let more = if groups.len() > GROUPS_SHOWN {
        format!("<p>{} more groups are not shown.</p>", groups.len() - GROUPS_SHOWN)
    } else {
        String::new()
    };
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>SafePar report</title>
<style>{}</style>
<h1>SafePar report</h1>
<p class="soft">{} against <code>{}</code></p>
<table><tr><th>policy</th>{heads}</tr>
{rows}</table>
{problems}{}{sections}{more}
</html>
"#,
        include_str!("report.css"),
        findings.extent(input),
        escaped(&findings.policy.source.path.to_string_lossy()),
        if groups.is_empty() { "" } else { LEGEND },
    )
}

fn section(shown: &Group) -> String {
    let line = shown
        .line
        .as_ref()
        .map(|(place, text)| format!("<pre><span class=\"soft\">{}</span>  {}</pre>", escaped(place), escaped(text)));
    let hidden = (shown.explanation.hidden > 0)
        .then(|| format!("<p class=\"note\">{} more calls are not shown.</p>", shown.explanation.hidden));
    format!(
        "<section>\n<h2 class=\"{}\">{}</h2>\n<p class=\"soft\">{}. This is trace <code>{}</code>.</p>\n{}\n{}{}</section>\n",
        shown.explanation.verdict.name(),
        with_code(&shown.explanation.headline()),
        count(shown.runs, "run"),
        escaped(&shown.trace_id),
        line.unwrap_or_default(),
        timeline(shown),
        hidden.unwrap_or_default(),
    )
}

fn timeline(shown: &Group) -> String {
    let rows = &shown.explanation.rows;
    let times = |row: &Row| shown.times[&row.call];
    let hull = |rows: &mut dyn Iterator<Item = &Row>| {
        rows.map(times).fold((i64::MAX, i64::MIN), |(first, last), (start, end)| (first.min(start), last.max(end)))
    };
    let (first, last) = hull(&mut rows.iter());
    let length = |from: i64, to: i64| to.saturating_sub(from) as f64;
    let position = |(start, end): (i64, i64)| {
        let percent = |from, to| 100.0 * length(from, to) / length(first, last).max(1.0);
        format!("left:{:.2}%;width:{:.2}%", percent(first, start), percent(start, end))
    };
    // The blocks that a row lies in: its own, and those of its ancestors.
    let mut ancestors = Vec::<&Row>::new();
    let draw = |row| {
        let row: &Row = row;
        ancestors.retain(|above| above.depth < row.depth);
        ancestors.push(row);
        let shade = |block| {
            format!(
                "<div class=\"block\" style=\"{}\"></div>",
                position(hull(&mut rows.iter().filter(|row| row.block == Some(block))))
            )
        };
        let (start, end) = times(row);
        format!(
            "<div class=\"row{}\"><div class=\"name\" style=\"padding-left:{}em\">{}</div><div class=\"track\">{}\
             <div class=\"bar{}\" style=\"{}\" title=\"{:.3} ms\"></div></div><div class=\"note\">{}{}</div></div>\n",
            if row.at_fault { " fault" } else { "" },
            row.depth.min(12),
            escaped(&row.name),
            ancestors.iter().filter_map(|above| above.block).map(shade).collect::<String>(),
            if row.block.is_some() { " branch" } else { "" },
            position((start, end)),
            length(start, end) / 1e6,
            if row.at_fault { "<b>at fault</b> " } else { "" },
            with_code(&row.note),
        )
    };
    let axis = format!(
        "<div class=\"row note\"><div></div><div class=\"axis\"><span>0</span><span>{:.1} ms</span></div><div></div></div>\n",
        length(first, last) / 1e6
    );
    axis + &rows.iter().map(draw).collect::<String>()
}
