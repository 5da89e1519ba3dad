//! The report as one page that loads nothing and runs no script.

use askama::Template;

use super::chart::Chart;
use super::view::View;
use super::warnings;
use crate::trace::Findings;

#[derive(Template)]
#[template(path = "report.html")]
struct Page {
    view: View,
    chart: Option<Chart>,
    warnings: Vec<String>,
}

pub(crate) fn html(findings: &Findings) -> askama::Result<String> {
    Page { view: View::of(findings), chart: Chart::of(&findings.timeline), warnings: warnings(findings) }
        .render()
}
