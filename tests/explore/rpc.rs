//! Call and reply under every interleaving and fault, beside a naive twin.

use tuplespace::explore::{Explorer, Program};
use tuplespace::patterns::rpc::Service;
use tuplespace::{Result, Space, template, tuple};

use crate::checks::{HOUR, assert_empty, granted, is_deadlock, refute, returned, verify};

fn with_service() -> Program {
    Program::new().setup(async |space| Ok(Service::open(&space, "s").await.map(drop)?)).finally(
        async |space| {
            Service::open(&space, "s").await?.remove().await?;
            space.inp(template!["served"]).await?;
            Ok(assert_empty(&space).await?)
        },
    )
}

/// Serves one call, if one comes within the hour.
async fn serve(space: &Space) -> Result<()> {
    let service = Service::open(space, "s").await?;
    let Some(call) = granted(service.accept(template![_]).timeout(HOUR).await)? else {
        return Ok(());
    };
    granted(call.reply_with((42,), |step| step.put(tuple!["served"])).await).map(drop)
}

#[test]
fn a_call_has_its_effect_once_exactly_if_it_returns_a_reply() {
    for kind in ["plain", "timed", "conditional"] {
        let program = with_service()
            .process("caller", async move |space| {
                let service = Service::open(&space, "s").await?;
                let reply = match kind {
                    "plain" => granted(service.call((1,)).timeout(HOUR).await)?,
                    "timed" => service.call_within((1,), HOUR).await?,
                    _ => service.try_call((1,)).await?,
                };
                let served = space.count(template!["served"]).await?;
                assert_eq!(reply.as_slice(), vec![tuple![42]; served]);
                Ok(reply.is_some())
            })
            .processes("server", 2, async |space, _| Ok(serve(&space).await?))
            .invariant("no effect but the reply's", |state| {
                let allowed = usize::from(returned(state, "caller") != Some(false));
                state.count(template!["served"]) <= allowed
            });
        verify(&program);
    }
}

#[test]
fn a_call_outlives_its_server_as_a_naive_one_does_not() {
    let program = |is_naive: bool| {
        let program = with_service().process("caller", async move |space| {
            if is_naive {
                space.out(tuple!["call"]).await?;
                space.in_(template!["reply"]).await?;
            } else {
                Service::open(&space, "s").await?.call((1,)).await?;
            }
            Ok(())
        });
        // Time stands still until the caller is done or stuck, so no server gives up too soon.
        program.processes("server", 2, async move |space, _| {
            if !is_naive {
                return Ok(serve(&space).await?);
            }
            if granted(space.in_(template!["call"]).timeout(HOUR).await)?.is_some() {
                space.out(tuple!["reply"]).await?;
            }
            Ok(())
        })
    };
    let explorer = Explorer::new().instant_operations().faults(1);
    let findings = explorer.explore(&program(false));
    assert!(findings.is_verified(), "{findings}");
    let naive = program(true);
    assert!(Explorer::new().instant_operations().explore(&naive).is_verified());
    assert!(is_deadlock(&refute(Explorer::new().instant_operations().crashes(1), &naive)));
}

#[test]
fn removal_amid_a_call_leaves_nothing_and_nobody_waiting() {
    let program = with_service().processes("p", 3, async |space, me| {
        let service = Service::open(&space, "s").await?;
        match me {
            0 => service.remove().await?,
            1 => drop(granted(service.call((1,)).timeout(HOUR).await)?),
            _ => serve(&space).await?,
        }
        Ok(())
    });
    verify(&program);
}
