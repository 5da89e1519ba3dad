//! The geometry of the page's chart. Coordinates are percentages of the plot, from its top left.

use hitgate_core::timeline::Timeline;

use super::text::{count, share, span};

pub(super) struct Chart {
    pub(super) step: String,
    pub(super) bars: Vec<Bar>,
    /// The hit ratio since the start, as the points of a polyline.
    pub(super) running: String,
    pub(super) ticks: Vec<(f64, String)>,
}

pub(super) struct Bar {
    pub(super) x: f64,
    pub(super) width: f64,
    pub(super) height: f64,
    pub(super) title: String,
}

impl Chart {
    /// `None` without a query.
    pub(super) fn of(timeline: &Timeline) -> Option<Self> {
        let width = 100.0 / timeline.steps.len().max(1) as f64;
        let (mut bars, mut running, mut queries, mut saved) = (Vec::new(), String::new(), 0, 0);
        for (index, step) in timeline.steps.iter().enumerate().filter(|(_, step)| step.queries > 0) {
            let (x, start) = (index as f64 * width, span(index as u64 * timeline.step_seconds));
            let title = format!(
                "from {start}: {} of {} queries",
                share(step.saved, step.queries),
                count(step.queries)
            );
            bars.push(Bar { x, width, height: 100.0 * step.saved as f64 / step.queries as f64, title });
            (queries, saved) = (queries + step.queries, saved + step.saved);
            running +=
                &format!("{:.2},{:.2} ", x + width / 2.0, 100.0 - 100.0 * saved as f64 / queries as f64);
        }
        let ticks = ticks(timeline.steps.len() as u64 * timeline.step_seconds);
        (queries > 0).then(|| Self { step: span(timeline.step_seconds), bars, running, ticks })
    }
}

/// At most six, at round times.
fn ticks(seconds: u64) -> Vec<(f64, String)> {
    const ROUND: [u64; 15] = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 3 * 3600, 6 * 3600];
    const DAY: u64 = 24 * 3600;
    let least = seconds.div_ceil(6);
    let apart = ROUND.into_iter().find(|&apart| apart >= least).unwrap_or(least.next_multiple_of(DAY));
    let times = (0..6).map(|index| index * apart).filter(|&at| at * 10 <= seconds * 9);
    times.map(|at| (100.0 * at as f64 / seconds.max(1) as f64, span(at))).collect()
}
