//! Draws what became of each run's viewers, as stacked bars in SVG.

use super::results::Run;
use crate::viewers::Summary;

const LEFT: usize = 230;
const PLOT_WIDTH: usize = 560;
const TOP: usize = 44;
const ROW_HEIGHT: usize = 28;
/// A run with more than this many times the median audience would squash the others, so it has its own scale.
const OUTSIZE: usize = 4;

/// Names and colours, which differ for colour-blind readers too.
const OUTCOMES: [(&str, &str); 4] =
    [("smooth", "#0072b2"), ("stalled", "#d55e00"), ("waiting or failed", "#7a2048"), ("refused", "#767676")];

fn counts(summary: &Summary) -> [usize; 4] {
    [summary.smooth, summary.stalled, summary.never_started + summary.errors, summary.refused]
}

pub fn draw(runs: &[Run]) -> String {
    let mut sizes: Vec<_> = runs.iter().map(|run| run.summary.offered).collect();
    sizes.sort_unstable();
    let limit = sizes.get(sizes.len().saturating_sub(1) / 2).map_or(0, |median| OUTSIZE * median);
    let common = sizes.into_iter().rfind(|&size| size <= limit).unwrap_or(0).max(1);
    let (width, height) = (LEFT + PLOT_WIDTH + 20, TOP + runs.len() * ROW_HEIGHT + 10);
    let mut shapes = vec![
        "<title>What became of the viewers in each run</title>".to_owned(),
        rectangle(0, 0, width, height, "white"),
        text(LEFT - 10, 25, "end", "black", "viewers"),
    ];
    for (column, (name, colour)) in OUTCOMES.iter().enumerate() {
        let x = LEFT + column * 140;
        shapes.extend([rectangle(x, 14, 13, 13, colour), text(x + 18, 25, "start", "black", name)]);
    }
    for (row, run) in runs.iter().enumerate() {
        let y = TOP + row * ROW_HEIGHT;
        let most = common.max(run.summary.offered);
        let name = if most > common { format!("{} (own scale)", run.name) } else { run.name.clone() };
        shapes.push(text(LEFT - 10, y + 15, "end", "black", &name));
        let mut before = 0;
        for (count, (_, colour)) in counts(&run.summary).into_iter().zip(OUTCOMES) {
            let [from, to] = [before, before + count].map(|viewers| LEFT + viewers * PLOT_WIDTH / most);
            shapes.push(rectangle(from, y, to - from, 21, colour));
            if to - from >= 20 {
                shapes.push(text((from + to) / 2, y + 15, "middle", "white", &count.to_string()));
            }
            before += count;
        }
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         font-family='sans-serif' font-size='13'>\n{}\n</svg>\n",
        shapes.join("\n")
    )
}

fn rectangle(x: usize, y: usize, width: usize, height: usize, colour: &str) -> String {
    format!("<rect x='{x}' y='{y}' width='{width}' height='{height}' fill='{colour}'/>")
}

fn text(x: usize, y: usize, anchor: &str, colour: &str, words: &str) -> String {
    format!("<text x='{x}' y='{y}' text-anchor='{anchor}' fill='{colour}'>{words}</text>")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_does_not_squash_the_other_runs() {
        let svg = draw(&[110, 220, 10_000].map(|smooth| Run {
            name: format!("run-{smooth}"),
            summary: Summary { offered: smooth, smooth, ..Summary::default() },
            ..Run::default()
        }));
        let bars = |width| svg.matches(&format!("width='{width}' height='21'")).count();
        assert_eq!((bars(PLOT_WIDTH / 2), bars(PLOT_WIDTH)), (1, 2));
        assert!(svg.contains(">run-220<") && svg.contains(">run-10000 (own scale)<"));
    }
}
