//! What a hurried person types.

use super::JOBS;
use crate::relay::Relay;
use crate::site::{Outcome, Process, Site, linda};

#[test]
fn f5_what_is_plain_is_accepted() {
    let site = Site::start();
    site.ok(&["out", r#"('job', True, None, {'it\'s': 'a "b"\n\xe9'}, NaN, -Infinity,),"#]);
    let stored = r#"("job", true, null, {"it's": "a \"b\"\né"}, nan, -inf)"#;
    assert_eq!(site.ok(&["inp", "('job', _, None, _, NaN, ?float)"]).trim_end(), stored);
    site.typed(r#"printf '("job", 1),\n("job", 2),\n' | linda out --file -"#);
    assert_eq!(site.count(r#"("job", _)"#), 2);
}

#[test]
fn f5_all_else_is_shown_with_a_caret_and_a_hint() {
    let site = Site::start();
    let cases = [
        (["out", "(1, “job”)"], "\n  (1, “job”)\n      ^\n", "straight quotes"),
        (["out", "jobs.txt"], "\n  jobs.txt\n  ^\n", "--file"),
        (["out", "hello"], "\n  hello\n  ^\n", "--tag"),
        (["out", "(job, 1)"], "\n  (job, 1)\n   ^\n", "a shell removes quotes"),
        (["out", "(\"日本\", _)"], "\n  (\"日本\", _)\n           ^\n", "only values"),
        (["out", r"('C:\dir')"], "\n      ^", "for a backslash"),
        (["list", "(\"job\", *)"], "\n          ^\n", "? matches any"),
        (["list", "(\"job\", int)"], "\n          ^\n", "as in ?int"),
        (["list", "job\u{1b}"], "\n  job\\u001b\n  ^\n", "?tuple"),
    ];
    cases
        .into_iter()
        .for_each(|(arguments, caret, hint)| site.refuses(&arguments, 2, &[caret, hint]));
    site.refuses(&["out", "job", "1"], 2, &["--tag"]);
}

#[test]
fn f6_each_slip_works_or_is_told_what_to_do() -> Outcome {
    let site = Site::start();
    site.add_jobs(1);
    site.ok(&["work", "--idle-exit", JOBS, "--", "true"]);
    assert_eq!(site.count(JOBS), 0);
    site.refuses(&["work", "--idle-exit", "--", "true"], 2, &["give one template"]);
    site.refuses(&["remove", "nosuch"], 1, &["there is no lock or barrier \"nosuch\""]);
    let nobody = Relay::to(None);
    site.refuses(
        &["count", "--nodes", &nobody.address.to_string()],
        3,
        &["`linda serve`", "--nodes"],
    );

    let folder = format!("{:?}", site.home.path().canonicalize()?.join("linda-data"));
    for news in ["made a new, empty data folder ", "using the data folder "] {
        let node = Process::start(linda(&site.home).args(["serve", "--listen", "127.0.0.1:0"]));
        assert!(node.line_after_any(&[news, "listening on"]).starts_with(&folder));
    }
    Ok(())
}
