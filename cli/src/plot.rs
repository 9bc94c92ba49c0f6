//! Line plots as SVG, side by side, with one legend beneath.

use anyhow::Result;
use chainweir_algorithms::backpressure::simulate::Figures;
use plotters::coord::Shift;
use plotters::prelude::*;

/// Told apart also by those who do not see red and green apart.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(0, 0, 0),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(130, 130, 130),
];
const PANEL: (u32, u32) = (480, 340);
const LEGEND_ROW: u32 = 22;
const LEGEND_COLUMN: u32 = 240;

/// A place on a line, with the half width of its confidence interval.
pub type Point = (f64, f64, f64);

/// One plot.
pub struct Panel {
    /// What the two axes show.
    pub axes: [String; 2],
    /// In the order of the names that are given to [`svg`].
    pub lines: Vec<Vec<Point>>,
}

impl Panel {
    /// The mean cost so far, and the backlog, over the slots of each run.
    pub fn over_time(runs: &[&[Figures]]) -> [Self; 2] {
        let (mut costs, mut backlogs) = (Vec::new(), Vec::new());
        for slots in runs {
            let (mut end, mut paid) = (0.0, 0.0);
            let points = slots.chunks(slots.len().div_ceil(200)).map(|chunk| {
                let mean = Figures::mean(chunk);
                end += chunk.len() as f64;
                paid += chunk.len() as f64 * mean.cost;
                ((end, paid / end, 0.0), (end, mean.backlog, 0.0))
            });
            let (cost, backlog) = points.unzip();
            costs.push(cost);
            backlogs.push(backlog);
        }
        [
            Self { axes: ["slot", "mean cost so far"].map(str::to_owned), lines: costs },
            Self { axes: ["slot", "backlog"].map(str::to_owned), lines: backlogs },
        ]
    }
}

/// An axis is logarithmic if its values span more than a factor of 30.
struct Axis {
    logarithmic: bool,
    range: std::ops::Range<f64>,
}

impl Axis {
    fn of(values: impl Iterator<Item = f64>, may_be_logarithmic: bool, from_zero: bool) -> Self {
        let (low, high) =
            values.fold((f64::INFINITY, 0.0_f64), |(low, high), value| (low.min(value), high.max(value)));
        let logarithmic = may_be_logarithmic && low > 0.0 && high > 30.0 * low;
        let (low, high) =
            if logarithmic { (low.log10(), high.log10()) } else { (if from_zero { 0.0 } else { low }, high) };
        let margin = if high > low { 0.04 * (high - low) } else { 1.0 };
        Self { logarithmic, range: if from_zero && !logarithmic { 0.0 } else { low - margin }..high + margin }
    }

    fn place(&self, value: f64) -> f64 {
        let place = if self.logarithmic { value.max(f64::MIN_POSITIVE).log10() } else { value };
        place.clamp(self.range.start, self.range.end)
    }

    fn label(&self, place: f64) -> String {
        let value = if self.logarithmic { 10_f64.powf(place) } else { place };
        let rounded: f64 =
            format!("{value:.*e}", if self.logarithmic { 1 } else { 3 }).parse().unwrap_or(value);
        if rounded == 0.0 || (1e-3..1e7).contains(&rounded.abs()) {
            format!("{}", rounded + 0.0)
        } else {
            format!("{rounded:e}")
        }
    }

    fn ticks(&self) -> usize {
        // On a logarithmic axis, no more than fall on whole and half powers of ten.
        if self.logarithmic {
            (2.0 * (self.range.end - self.range.start)).ceil().min(8.0) as usize
        } else {
            6
        }
    }

    fn title(&self, what: &str) -> String {
        if self.logarithmic { format!("{what} (log scale)") } else { what.to_owned() }
    }
}

/// Draws `panels` under `title`.
pub fn svg(title: &str, names: &[String], panels: &[Panel]) -> Result<String> {
    let width = PANEL.0 * panels.len() as u32;
    let columns = (width / LEGEND_COLUMN) as usize;
    let height = PANEL.1 + 40 + LEGEND_ROW * names.len().div_ceil(columns) as u32;
    let mut text = String::new();
    {
        let page = SVGBackend::with_string(&mut text, (width, height)).into_drawing_area();
        page.fill(&WHITE)?;
        let (plots, legend) = page.titled(title, ("sans-serif", 20))?.split_vertically(PANEL.1);
        for (area, panel) in plots.split_evenly((1, panels.len())).iter().zip(panels) {
            draw(area, panel)?;
        }
        for (index, (name, colour)) in names.iter().zip(COLOURS.iter().cycle()).enumerate() {
            let (x, y) = (
                20 + (index % columns) as i32 * LEGEND_COLUMN as i32,
                8 + (index / columns) as i32 * LEGEND_ROW as i32,
            );
            legend.draw(&PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(3)))?;
            legend.draw(&Text::new(name.as_str(), (x + 26, y - 6), ("sans-serif", 15)))?;
        }
        page.present()?;
    }
    Ok(text)
}

fn draw(area: &DrawingArea<SVGBackend<'_>, Shift>, panel: &Panel) -> Result<()> {
    let points = || panel.lines.iter().flatten();
    let is_sweep = panel.lines.iter().all(|line| line.len() <= 30);
    let x = Axis::of(points().map(|point| point.0), is_sweep, !is_sweep);
    // Over time, every line starts low, so it is their ends that must lie far apart.
    let ends = Axis::of(panel.lines.iter().filter_map(|line| Some(line.last()?.1)), true, true);
    let y =
        Axis::of(points().flat_map(|point| [point.1, point.1 + point.2]), is_sweep || ends.logarithmic, true);
    let mut chart = ChartBuilder::on(area)
        .margin(14)
        .x_label_area_size(42)
        .y_label_area_size(68)
        .build_cartesian_2d(x.range.clone(), y.range.clone())?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(RGBColor(225, 225, 225))
        .x_labels(x.ticks())
        .y_labels(y.ticks())
        .x_label_formatter(&|place| x.label(*place))
        .y_label_formatter(&|place| y.label(*place))
        .x_desc(x.title(&panel.axes[0]))
        .y_desc(y.title(&panel.axes[1]))
        .label_style(("sans-serif", 14))
        .axis_desc_style(("sans-serif", 15))
        .draw()?;
    for (line, colour) in panel.lines.iter().zip(COLOURS.iter().cycle()) {
        let at = |along: f64, value: f64| (x.place(along), y.place(value));
        let style =
            LineSeries::new(line.iter().map(|point| at(point.0, point.1)), colour.stroke_width(2).filled());
        chart.draw_series(style.point_size(if is_sweep { 3 } else { 0 }))?;
        let bars = line.iter().filter(|point| point.2 > 0.0);
        chart.draw_series(bars.map(|(along, value, error)| {
            PathElement::new([at(*along, value - error), at(*along, value + error)], colour)
        }))?;
    }
    Ok(())
}
