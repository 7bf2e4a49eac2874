//! A token goes round a ring, and only its holder may use the printer. The holder has only claimed
//! the token, and passes it on in one step, so a crash can neither lose it nor double it.

mod parties;
mod place;

use tuplespace::{Result, Space, Wait, template, tuple};

const NODES: i64 = 4;
const LAPS: i64 = 3;

async fn node(space: &Space, me: i64) -> Result<()> {
    for lap in 0..LAPS {
        let token = space.claim(template!["token", me]).await?;
        space.out(tuple!["printed", format!("lap {lap}: node {me} has the token")]).await?;
        space.out(tuple!["printed", format!("and node {me} passes it on")]).await?;
        token.complete([tuple!["token", (me + 1) % NODES]]).await?;
    }
    Ok(())
}

/// Returns the printer's lines, two to a page.
fn run(space: &Space) -> Result<Vec<String>> {
    space.out(tuple!["token", 0]).wait()?;
    parties::together(space, NODES, |me| node(space, me).wait())?;
    space.in_(template!["token", 0]).wait()?;
    let lines = space.take_up_to(template!["printed", _], usize::MAX).wait()?;
    let lines = lines.iter().map(|line| line.get(1)).collect::<Result<Vec<&str>>>()?;
    Ok(lines.chunks(2).map(|page| page.join(", ")).collect())
}

fn main() -> Result<()> {
    println!("{}", run(&place::from_arguments())?.join("\n"));
    Ok(())
}

#[test]
fn there_is_one_holder_so_no_pages_mix() {
    let page = |(lap, n)| format!("lap {lap}: node {n} has the token, and node {n} passes it on");
    let pages = Vec::from_iter((0..LAPS * NODES).map(|n| page((n / NODES, n % NODES))));
    place::on_each_kind(|space| assert_eq!(run(space).unwrap(), pages));
}
