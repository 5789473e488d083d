//! SVG drawings that commands and reports share.

mod line;
mod ring;

use plotters::prelude::*;

pub(crate) use line::{LineChart, Series};
pub(crate) use ring::ring_svg;

/// Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness. Its
/// yellow is left out, being too faint for a line on white.
const PALETTE: [RGBColor; 7] = [
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0x00, 0x00, 0x00),
];

/// The colour of the `index`th thing drawn.
pub(crate) fn colour(index: usize) -> RGBColor {
    PALETTE[index % PALETTE.len()]
}

fn font(size: u32) -> TextStyle<'static> {
    ("sans-serif", size)
        .into_font()
        .color(&RGBColor(0x22, 0x22, 0x22))
}

type Canvas<'a> = DrawingArea<SVGBackend<'a>, plotters::coord::Shift>;

/// An SVG document on a white ground.
fn svg(
    size: (u32, u32),
    draw: impl FnOnce(&Canvas) -> anyhow::Result<()>,
) -> anyhow::Result<String> {
    let mut text = String::new();
    {
        let canvas = SVGBackend::with_string(&mut text, size).into_drawing_area();
        canvas.fill(&WHITE)?;
        draw(&canvas)?;
        canvas.present()?;
    }
    Ok(text)
}

/// Cuts a label that would run off the drawing.
fn shorten(label: &str, most: usize) -> String {
    if label.chars().count() <= most {
        return label.to_owned();
    }
    let tail = label.chars().skip(label.chars().count() - most / 2);
    let head = label.chars().take(most / 2 - 1);
    head.chain(['…']).chain(tail).collect()
}
