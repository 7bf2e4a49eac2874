//! The ratios as bars on a logarithmic scale, so that losses show as plainly as wins.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::compare::Row;

const FASTER: RGBColor = RGBColor(0x1b, 0x78, 0xb4);
const SLOWER: RGBColor = RGBColor(0xd9, 0x5f, 0x02);
const LABELS: u32 = 470;

pub fn draw(rows: &[Row], path: &Path) -> Result<()> {
    let area = SVGBackend::new(path, (980, 90 + 26 * rows.len() as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(
            "Our throughput over the peer's; a black tick marks the target",
            ("sans-serif", 19),
        )
        .margin(10)
        .margin_left(LABELS)
        .x_label_area_size(30)
        .build_cartesian_2d((0.1f64..200.0).log_scale(), 0.0..rows.len() as f64)?;
    chart
        .configure_mesh()
        .disable_y_mesh()
        .x_label_formatter(&|ratio| format!("{ratio}x"))
        .label_style(("sans-serif", 15))
        .draw()?;
    let text = |side| TextStyle::from(("sans-serif", 15)).pos(Pos::new(side, VPos::Center));
    for (row, y) in rows.iter().rev().zip((0..).map(|nth| f64::from(nth) + 0.5)) {
        let colour = if row.ratio >= 1.0 { FASTER } else { SLOWER };
        chart.draw_series([Rectangle::new(
            [(1.0, y - 0.3), (row.ratio, y + 0.3)],
            colour.filled(),
        )])?;
        let tick = |at| PathElement::new([(at, y - 0.42), (at, y + 0.42)], BLACK.stroke_width(2));
        chart.draw_series(row.target.map(tick))?;
        let (x, y) = chart.backend_coord(&(row.ratio.max(row.target.unwrap_or(1.0)).max(1.0), y));
        area.draw_text(&format!("{:.2}", row.ratio), &text(HPos::Left), (x + 6, y))?;
        let label = format!("{} / {}", row.what, row.peer);
        area.draw_text(&label, &text(HPos::Right), (LABELS as i32 - 8, y))?;
    }
    Ok(area.present()?)
}
