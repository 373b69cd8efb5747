//! The last hour's requests as stacked bars, one for each minute.

use maud::{Markup, html};

use crate::admin::history::{History, MINUTES, Served};

/// In the units of the `viewBox`, where a minute is one unit wide.
const HEIGHT: f64 = 100.0;
/// One failure among many requests must still show.
const LOWEST_BAR: f64 = 3.0;

pub fn plot(history: &History) -> Markup {
    let hour: Served = history.minutes().sum();
    let peak = history.minutes().map(Served::total).max().unwrap_or(0);
    html! {
        figure.plot {
            svg viewBox={ "0 0 " (MINUTES) " " (HEIGHT) } preserveAspectRatio="none" role="img"
                aria-label="Requests in the last hour, by minute and outcome" {
                @for (age, minute) in history.minutes().enumerate() {
                    @if minute.total() > 0 { (bar(age, minute, peak)) }
                }
            }
            div.axis { span { "an hour ago" } span { "peak " (peak) "/min" } span { "now" } }
            figcaption {
                @for (name, count) in layers(hour) {
                    span { i.(name) {} (count) " " (name) }
                }
            }
        }
    }
}

/// From the bottom up.
fn layers(served: Served) -> [(&'static str, u64); 4] {
    [
        ("failed", served.failed),
        ("stale", served.stale),
        ("fetched", served.fetched),
        ("cached", served.cached),
    ]
}

fn bar(age: usize, minute: Served, peak: u64) -> Markup {
    let mut boxes = Vec::new();
    let mut top = HEIGHT;
    for (name, count) in layers(minute) {
        if count > 0 {
            let height = (HEIGHT * count as f64 / peak as f64).max(LOWEST_BAR);
            top -= height;
            boxes.push((name, count, top, height));
        }
    }
    html! {
        @for (name, count, top, height) in boxes {
            rect.(name) x=(MINUTES - 1 - age) width="0.8"
                y=(format!("{top:.1}")) height=(format!("{height:.1}")) {
                title { (count) " " (name) ", " (age) " min ago" }
            }
        }
    }
}
