//! The explorer finds the crash that breaks a lock made of `in` and `out`, and shows that no crash
//! breaks one made of a claim.

use tuplespace::explore::{Explorer, Findings, Program};
use tuplespace::{template, tuple};

fn run() -> [Findings; 2] {
    let plain = Program::new().tuples([tuple!["lock"]]).processes("p", 3, async |space, _| {
        let lock = space.in_(template!["lock"]).await?;
        Ok(space.out(lock).await?)
    });
    let claimed = Program::new().tuples([tuple!["lock"]]).processes("p", 3, async |space, _| {
        let lock = space.claim(template!["lock"]).await?;
        Ok(lock.release().await?)
    });
    [plain, claimed].map(|program| Explorer::new().faults(1).explore(&program))
}

/// It runs on the explorer alone, so it takes no `--nodes`.
#[derive(clap::Parser)]
struct Arguments;

fn main() {
    <Arguments as clap::Parser>::parse();
    let [plain, claimed] = run();
    println!("With in and out:\n{plain}\n\nWith a claim:\n{claimed}");
}

#[test]
fn only_the_claim_survives_a_crash() {
    let [plain, claimed] = run();
    assert!(plain.failure().is_some() && claimed.is_verified());
}
