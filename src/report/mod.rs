//! A replay's results and the daemon's status, as tables, as JSON and as HTML pages.

mod chart;
mod conclusion;
mod decisions;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod html;
mod json;
pub(crate) mod live;
mod reasons;
mod status;
mod studies;
mod table;
mod text;
mod view;
mod warnings;

pub(crate) use decisions::DecisionsCsv;
pub(crate) use html::html;
pub(crate) use json::json;
pub(crate) use status::{status_page, status_table};
pub(crate) use table::{grid, table};
pub(crate) use text::count;
pub(crate) use warnings::warnings;
