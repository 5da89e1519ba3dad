//! The report as one page that loads nothing and runs no script.

use askama::Template;

use super::chart::Chart;
use super::view::{Section, View};
use super::{studies, warnings};
use crate::trace::Findings;

#[derive(Template)]
#[template(path = "report.html")]
struct Page {
    view: View,
    studies: Vec<Section>,
    chart: Option<Chart>,
    warnings: Vec<String>,
}

pub(crate) fn html(findings: &Findings) -> askama::Result<String> {
    let studies = studies::all(findings).into_iter().filter(|section| !section.rows.is_empty()).collect();
    Page {
        view: View::of(findings),
        studies,
        chart: Chart::of(&findings.timeline),
        warnings: warnings(findings),
    }
    .render()
}
