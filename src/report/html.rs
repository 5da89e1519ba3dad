//! A view as one page that loads nothing and runs no script.

use std::time::UNIX_EPOCH;

use askama::Template;
use hitgate_replay::ReplayResult;

use super::chart::Chart;
use super::view::{Section, View};
use super::{studies, warnings};

#[derive(Template)]
#[template(path = "page.html")]
pub(super) struct Page {
    pub(super) title: &'static str,
    pub(super) view: View,
    pub(super) studies: Vec<Section>,
    /// The chart and its heading.
    pub(super) chart: Option<(Chart, &'static str)>,
    pub(super) warnings: Vec<String>,
    pub(super) refreshes: bool,
}

pub(crate) fn html(result: &ReplayResult) -> askama::Result<String> {
    let chart =
        Chart::of(&result.timeline, UNIX_EPOCH + result.start).map(|chart| (chart, "Hit ratio over time"));
    let studies = studies::all(result)
        .into_iter()
        .filter(|section| chart.is_some() && !section.rows.is_empty())
        .collect();
    let title = "What hitgate would have saved";
    Page { title, view: View::of(result), studies, chart, warnings: warnings(result), refreshes: false }
        .render()
}
