//! Credentials, roles and spaces.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, SystemTime};

use tuplespace::{Credentials, Error, Space, Step, Wait, template, tuple};
use tuplespace_node::{Authority, Identity, Node, Role};

use crate::site::{Outcome, Site, linda, run};

fn issue(site: &Site, name: &str, options: &[&str]) -> String {
    let creds = site.creds().display().to_string();
    assert_eq!(site.run(&[&["creds", "issue", &creds, name], options].concat()).status, 0);
    format!("{creds}/{name}.pem")
}

fn authority(site: &Site) -> Authority {
    Authority::from_pem(&fs::read_to_string(site.creds().join("authority.pem")).unwrap()).unwrap()
}

fn denial<T: std::fmt::Debug>(outcome: Result<T, Error>) -> String {
    let Err(Error::Denied(reason)) = outcome else { panic!("not denied: {outcome:?}") };
    reason
}

#[test]
fn a_read_credential_can_look_but_not_put_or_take() -> Outcome {
    let site = Site::start();
    site.ok(&["out", r#"("t")"#]);
    let reader = issue(&site, "reader", &["--role", "read"]);
    assert_eq!(site.ok(&["rd", r#"("t")"#, "--creds", &reader]), "(\"t\")\n");
    for command in ["out", "in", "inp", "drain"] {
        let refused = site.run(&[command, r#"("t")"#, "--creds", &reader]);
        assert_eq!(
            (refused.status, &refused.err[..]),
            (3, "linda: denied: the credentials \"reader\" may only read\n")
        );
    }

    let (space, t) =
        (Space::connect(site.address).credentials(Credentials::from_file(reader)?).wait()?, || {
            template!["t"]
        });
    space.watch(t()).wait()?.recv().wait()?;
    space.step(Step::new().read(t()).count(t(), 1..)).wait()?;
    denial(space.take_up_to(t(), 1).wait());
    denial(space.lease().wait());
    denial(space.eval(|_| Ok(tuple![])).wait());
    for sly in [
        Step::new().clear(t()),
        Step::new().take(t()),
        Step::new().claim(t()),
        Step::new().put(("u",)),
    ] {
        denial(space.select([Step::new().read(template!["other"]), sly]).wait());
    }
    assert_eq!(site.ok(&["list"]), "(\"t\")\n");
    Ok(())
}

#[test]
fn a_space_limited_credential_sees_no_other_space() {
    let site = Site::start();
    for space in ["jobs", "mail", "secret"] {
        site.ok(&["out", "(1)", "--space", space]);
    }
    let spaces_seen = |creds: &str| {
        let status = site.ok(&["status", "--space", "jobs", "--creds", creds]);
        ["jobs", "mail", "secret"].map(|space| status.contains(space))
    };
    let limited =
        issue(&site, "limited", &["--role", "admin", "--space", "jobs", "--space", "mail"]);
    assert_eq!(spaces_seen(&limited), [true, true, false]);
    assert_eq!(spaces_seen(&issue(&site, "writer", &["--role", "write"])), [true, false, false]);
    assert_eq!(spaces_seen(&issue(&site, "boss", &["--role", "admin"])), [true, true, true]);
    for command in ["list", "count", "watch", "status", "waiters"] {
        let refused = site.run(&[command, "--space", "secret", "--creds", &limited]);
        assert_eq!((refused.status, &refused.out[..]), (3, ""));
        assert!(refused.err.contains("do not cover the space \"secret\""), "{refused:?}");
    }
}

#[test]
fn a_strangers_certificate_gets_nowhere() -> Outcome {
    let site = Site::start();
    let stranger = Authority::generate()?.issue_pem(&Identity::new("admin", Role::Admin))?;
    // This one trusts the node, so that it is the node that must refuse.
    let without_authority = |pem: &str| pem.rfind("-----BEGIN").unwrap();
    let ours = fs::read_to_string(site.creds().join("admin.pem"))?;
    let sly = format!(
        "{}{}",
        &stranger[..without_authority(&stranger)],
        &ours[without_authority(&ours)..]
    );
    for pem in [stranger, sly] {
        let refused = Space::connect(site.address).credentials(Credentials::from_pem(pem)?).wait();
        assert!(denial(refused).contains("from another authority"));
    }
    site.assert_nothing_is_left();
    Ok(())
}

#[test]
fn expired_credentials_are_told_so_even_in_mid_session() -> Outcome {
    let site = Site::start();
    let until = |time| authority(&site).issue(&Identity::new("brief", Role::Write).expires(time));
    let expired = until(SystemTime::now() - Duration::from_secs(60))?;
    assert!(
        denial(Space::connect(site.address).credentials(expired).wait())
            .contains("these credentials have expired")
    );

    let space = Space::connect(site.address)
        .credentials(until(SystemTime::now() + Duration::from_secs(4))?)
        .wait()?;
    assert!(
        denial(space.in_(template!["never"]).wait()).contains("these credentials have expired")
    );
    loop {
        // Certificates count in whole seconds, so a handshake may succeed for one more.
        match space.out(tuple![]).wait() {
            Err(Error::Denied(reason)) => break assert!(reason.contains("expired")),
            other => assert!(other.is_err()),
        }
    }
    assert_eq!(site.ok(&["count"]), "0\n");
    Ok(())
}

#[test]
fn a_client_cannot_pose_as_a_node() -> Outcome {
    let site = Site::start();
    let refused = Node::in_memory(site.admin()).listen(([127, 0, 0, 1], 0)).start().unwrap_err();
    assert!(refused.to_string().contains("does not have the role node"));

    let runtime = tokio::runtime::Runtime::new()?;
    let impostor = runtime.block_on(async {
        quinn::Endpoint::server(
            tuplespace_quic::server_config(&site.admin()).unwrap().0,
            ([127, 0, 0, 1], 0).into(),
        )
    })?;
    let address = impostor.local_addr()?;
    runtime.spawn(async move { impostor.accept().await.unwrap().await });
    assert!(denial(site.connect_via(address).wait()).contains("not that of a node"));
    Ok(())
}

#[test]
fn creds_writes_private_files_and_replaces_none() -> Outcome {
    let home = tempfile::tempdir()?;
    let creds = |arguments: &[&str]| run(linda(&home).arg("creds").args(arguments), b"");
    assert_eq!(
        (creds(&["init", "c"]).status, creds(&["issue", "c", "w", "--role", "write"]).status),
        (0, 0)
    );
    for name in ["authority", "node", "admin", "w"] {
        assert_eq!(
            fs::metadata(home.path().join(format!("c/{name}.pem")))?.permissions().mode() & 0o777,
            0o600
        );
    }
    for wrong in [
        &["init", "c"][..],
        &["issue", "c", "authority", "--role", "read"],
        &["issue", "c", "../x", "--role", "read"],
        &["issue", "d", "x", "--role", "read"],
    ] {
        assert_eq!(creds(wrong).status, 2, "{wrong:?}");
    }

    let site = Site::with(home, &["--listen", "127.0.0.1:0", "--creds", "c/node.pem"]);
    site.ok(&["out", "()", "--creds", "c/w.pem"]);
    assert!(site.run(&["count"]).err.contains("there are no credentials"));
    assert!(
        site.run(&["count", "--creds", "c/authority.pem"])
            .err
            .contains("\"c/authority.pem\": there must be two certificates")
    );
    Ok(())
}

/// The fixture has keys that were made for it alone, and expires in 2125.
#[test]
fn a_bridge_of_format_2_is_read_as_editors_save_it_and_a_newer_format_is_refused() -> Outcome {
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/credentials-v2");
    let bridge = fs::read_to_string(format!("{fixtures}/bridge.pem"))?;
    for saved in [format!("\u{feff}{bridge}"), format!("\n{}", bridge.replace('\n', "\r\n"))] {
        let node =
            Node::in_memory(Credentials::from_pem(saved)?).listen(([127, 0, 0, 1], 0)).start()?;
        for client in ["old", "new"] {
            let credentials = Credentials::from_file(format!("{fixtures}/{client}.pem"))?;
            Space::connect(node.address()).credentials(credentials).wait()?;
        }
    }
    let wide = format!("\u{feff}{bridge}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let newer = bridge.replace("format 2", "format 3").into_bytes();
    for (bytes, cause) in [(wide, "UTF-16"), (newer, "a newer format")] {
        assert!(Credentials::from_pem(bytes).unwrap_err().to_string().contains(cause));
    }
    Ok(())
}
