//! Line charts in SVG.

use std::fmt::Write;

const LEFT: f64 = 64.0;
const TOP: f64 = 36.0;
const PLOT_WIDTH: f64 = 420.0;
const PLOT_HEIGHT: f64 = 220.0;
const LEGEND_WIDTH: f64 = 250.0;

/// Colours and dashes, which differ for colour-blind readers too.
const STYLES: [(&str, &str); 6] = [
    ("#0072b2", "none"),
    ("#d55e00", "7 3"),
    ("#009e73", "2 3"),
    ("#7a2048", "10 3 2 3"),
    ("#e69f00", "none"),
    ("#767676", "4 4"),
];

#[derive(Debug, Default)]
pub struct Chart {
    /// That of its file.
    pub name: &'static str,
    title: &'static str,
    labels: [&'static str; 2],
    logarithmic: bool,
    lines: Vec<(String, Vec<(f64, f64)>)>,
}

/// Round values that span some figures.
struct Axis {
    ticks: Vec<f64>,
    logarithmic: bool,
}

impl Axis {
    fn over(figures: impl Iterator<Item = f64> + Clone, logarithmic: bool) -> Self {
        let (low, high) =
            (figures.clone().fold(f64::INFINITY, f64::min), figures.fold(f64::MIN_POSITIVE, f64::max));
        let ticks = if logarithmic {
            (low.log10().floor() as i32..=high.log10().ceil() as i32).map(|power| 10f64.powi(power)).collect()
        } else {
            let span = high - low.min(0.0);
            let decade = 10f64.powf((span / 6.0).log10().floor());
            let step = decade
                * [1.0, 2.0, 5.0].into_iter().find(|times| span / (times * decade) <= 6.0).unwrap_or(10.0);
            ((low.min(0.0) / step).floor() as i32..=(high / step).ceil() as i32)
                .map(|n| f64::from(n) * step)
                .collect()
        };
        Self { ticks, logarithmic }
    }

    /// From 0 at its first tick to 1 at its last.
    fn place(&self, figure: f64) -> f64 {
        let scaled = |figure: f64| if self.logarithmic { figure.ln() } else { figure };
        let (first, last) = (scaled(self.ticks[0]), scaled(self.ticks[self.ticks.len() - 1]));
        (scaled(figure) - first) / (last - first)
    }
}

impl Chart {
    pub fn new(name: &'static str, title: &'static str, across: &'static str, up: &'static str) -> Self {
        Self { name, title, labels: [across, up], ..Self::default() }
    }

    /// With powers of ten across.
    pub fn logarithmic(self) -> Self {
        Self { logarithmic: true, ..self }
    }

    pub fn line(&mut self, name: impl ToString, points: impl IntoIterator<Item = (f64, f64)>) {
        self.lines.push((name.to_string(), points.into_iter().filter(|point| point.1.is_finite()).collect()));
    }

    pub fn draw(&self) -> String {
        let points = self.lines.iter().flat_map(|line| &line.1);
        let across = Axis::over(points.clone().map(|point| point.0), self.logarithmic);
        let up = Axis::over(points.map(|point| point.1), false);
        let (right, bottom) = (LEFT + PLOT_WIDTH, TOP + PLOT_HEIGHT);
        let (x, y) = (|at| LEFT + across.place(at) * PLOT_WIDTH, |at| bottom - up.place(at) * PLOT_HEIGHT);
        let label = |tick: f64| ((tick * 1e6).round() / 1e6).to_string();
        let grid = |path: String| format!("<path d='{path}' stroke='#ddd'/>");

        let mut shapes = vec![
            format!("<title>{}</title><rect width='100%' height='100%' fill='white'/>", self.title),
            words(LEFT, 20.0, "font-weight='bold'", self.title),
            words(LEFT + PLOT_WIDTH / 2.0, bottom + 38.0, "text-anchor='middle'", self.labels[0]),
            words(
                -TOP - PLOT_HEIGHT / 2.0,
                18.0,
                "text-anchor='middle' transform='rotate(-90)'",
                self.labels[1],
            ),
        ];
        for &tick in &across.ticks {
            shapes.push(grid(format!("M{:.1} {TOP}V{bottom}", x(tick))));
            shapes.push(words(x(tick), bottom + 17.0, "text-anchor='middle'", &label(tick)));
        }
        for &tick in &up.ticks {
            shapes.push(grid(format!("M{LEFT} {:.1}H{right}", y(tick))));
            shapes.push(words(LEFT - 6.0, y(tick) + 4.0, "text-anchor='end'", &label(tick)));
        }
        for (row, ((name, points), (colour, dashes))) in
            self.lines.iter().zip(STYLES.iter().cycle()).enumerate()
        {
            let key_y = TOP + 10.0 + 22.0 * row as f64;
            let mut path = format!("M{} {key_y}h30", right + 16.0);
            for (number, point) in points.iter().enumerate() {
                let _ = write!(
                    path,
                    "{}{:.1} {:.1}",
                    if number == 0 { 'M' } else { 'L' },
                    x(point.0),
                    y(point.1)
                );
            }
            shapes.push(format!(
                "<path d='{path}' fill='none' stroke='{colour}' stroke-width='2' stroke-dasharray='{dashes}'/>"
            ));
            shapes.push(words(right + 52.0, key_y + 4.0, "", name));
        }
        let size = format!("width='{}' height='{}'", right + LEGEND_WIDTH, bottom + 50.0);
        format!(
            "<svg xmlns='http://www.w3.org/2000/svg' {size} font-family='sans-serif' font-size='13'>\n{}\n</svg>\n",
            shapes.join("\n")
        )
    }
}

fn words(x: f64, y: f64, attributes: &str, words: &str) -> String {
    format!("<text x='{x:.1}' y='{y:.1}' {attributes}>{words}</text>")
}
