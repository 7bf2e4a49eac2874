//! A heartbeat algorithm labels the connected regions of an image. Each worker has a strip of rows.
//! With every beat it sends its edges out, takes in its neighbours', and spreads the greatest label.

mod parties;
mod place;

use std::collections::BTreeMap;
use std::path::PathBuf;

use clap::Parser;
use tuplespace::{BoxError, Result, Space, Tuple, Wait, template, tuple};

const WIDTH: usize = 72;
const STRIP: usize = 6;
const WORKERS: i64 = 4;

/// Rows of labels. A dark pixel has 0.
type Labels = Vec<Vec<i64>>;

/// A row of the image, in which each lit pixel has a label of its own.
fn row(y: usize) -> Vec<i64> {
    let rings = |x: f64, y: f64| (1.1 * f64::hypot(x / 2.0 - 13.0, y - 12.0)).sin();
    let is_lit = |x: f64, y: f64| rings(x, y) + 0.7 * (x / 5.0 + y / 3.0).sin() > 0.45;
    (0..WIDTH)
        .map(|x| if is_lit(x as f64, y as f64) { (1 + y * WIDTH + x) as i64 } else { 0 })
        .collect()
}

/// Gives touching pixels the greater of their labels, until nothing changes.
fn spread(labels: &mut Labels) {
    let mut before = Labels::new();
    while before != *labels {
        before = labels.clone();
        for (y, x) in (0..labels.len()).flat_map(|y| (0..WIDTH).map(move |x| (y, x))) {
            let around = [(y.wrapping_sub(1), x), (y + 1, x), (y, x.wrapping_sub(1)), (y, x + 1)];
            let around = around.into_iter().filter_map(|(y, x)| labels.get(y)?.get(x).copied());
            if labels[y][x] != 0 {
                labels[y][x] = around.fold(labels[y][x], i64::max);
            }
        }
    }
}

/// Swaps edges with a neighbour. Beyond the image all is dark.
fn exchange(space: &Space, me: i64, other: i64, edge: &[i64]) -> Result<Vec<i64>> {
    if !(0..WORKERS).contains(&other) {
        return Ok(vec![0; WIDTH]);
    }
    space.out(tuple!["edge", me, other, Tuple::from_iter(edge)]).wait()?;
    let theirs: Tuple = space.in_(template!["edge", other, me, _]).wait()?.get(3)?;
    (0..WIDTH).map(|x| theirs.get(x)).collect()
}

/// Tells everybody whether this strip has changed, and returns whether any has.
fn any_changed(space: &Space, me: i64, mine: bool) -> Result<bool> {
    space.out_all((0..WORKERS).map(|to| ("changed", me, to, mine))).wait()?;
    let vote = |from| space.in_(template!["changed", from, me, _]).wait()?.get::<bool>(3);
    (0..WORKERS).try_fold(false, |any, from| Ok(any | vote(from)?))
}

fn worker(space: &Space, me: i64) -> Result<Labels> {
    let mut strip: Labels = (0..STRIP).map(|y| row(me as usize * STRIP + y)).collect();
    loop {
        let above = exchange(space, me, me - 1, &strip[0])?;
        let below = exchange(space, me, me + 1, &strip[STRIP - 1])?;
        let mut window = [vec![above], strip.clone(), vec![below]].concat();
        spread(&mut window);
        if !any_changed(space, me, window[1..=STRIP] != strip)? {
            return Ok(strip);
        }
        strip = window[1..=STRIP].to_vec();
    }
}

fn run(space: &Space) -> Result<Labels> {
    Ok(parties::together(space, WORKERS, |me| worker(space, me))?.concat())
}

/// The picture as text, and as SVG.
fn draw(labels: &Labels) -> (String, String) {
    let (mut text, mut pixels, mut regions) = (String::new(), String::new(), BTreeMap::new());
    for (y, row) in labels.iter().enumerate() {
        let mut line = [b' '; WIDTH];
        for (x, label) in row.iter().enumerate().filter(|(_, label)| **label != 0) {
            let count = regions.len();
            let region = *regions.entry(label).or_insert(count);
            line[x] = b'a' + (region % 26) as u8;
            let fill = format!("hsl({}, 70%, 55%)", region * 137 % 360);
            pixels += &format!("<rect x='{x}' y='{y}' width='1' height='1' fill='{fill}'/>\n");
        }
        text += &format!("{}\n", line.escape_ascii());
    }
    let frame = format!("viewBox='0 0 {WIDTH} {}' shape-rendering='crispEdges'", labels.len());
    (text, format!("<svg xmlns='http://www.w3.org/2000/svg' {frame}>\n{pixels}</svg>\n"))
}

/// Labels the regions of an image, and draws them.
#[derive(Parser)]
struct Arguments {
    /// Where to write the picture
    #[arg(long, value_name = "FILE", default_value = "regions.svg")]
    output: PathBuf,
    #[command(flatten)]
    place: place::Place,
}

fn main() -> Result<(), BoxError> {
    let Arguments { output, place } = Arguments::parse();
    let (text, svg) = draw(&run(&place.open_empty())?);
    std::fs::write(&output, svg).map_err(|error| format!("cannot write {output:?}: {error}"))?;
    println!("{text}the picture is in {output:?}");
    Ok(())
}

#[test]
fn the_regions_are_those_that_one_thread_finds() {
    let image: Labels = (0..WORKERS as usize * STRIP).map(row).collect();
    let mut expected = image.clone();
    spread(&mut expected);
    let spans_three_strips = |label: &i64| *label != 0 && expected[3 * STRIP].contains(label);
    assert!(expected[2 * STRIP - 1].iter().any(spans_three_strips), "the image is too easy");
    place::on_each_kind(|space| assert_eq!(run(space).unwrap(), expected));

    let (text, svg) = draw(&expected);
    assert!(text.contains('b'), "there is only one region");
    assert_eq!(
        svg.matches("<rect").count(),
        image.concat().iter().filter(|label| **label != 0).count()
    );
}
