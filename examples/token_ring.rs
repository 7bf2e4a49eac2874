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
        // Not every node has something to print on every lap.
        if (me + lap) % 3 != 0 {
            space.out(tuple!["printed", format!("node {me} begins")]).await?;
            space.out(tuple!["printed", format!("and node {me} ends")]).await?;
        }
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
    println!("{}", run(&place::from_arguments()?)?.join("\n"));
    Ok(())
}

#[test]
fn there_is_one_holder_so_no_pages_mix() {
    let pages = [1, 2, 0, 1, 3, 0, 2, 3].map(|n| format!("node {n} begins, and node {n} ends"));
    place::on_each_kind(|space| assert_eq!(run(space).unwrap(), pages));
}
