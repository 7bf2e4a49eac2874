//! `linda out --file`.

use tuplespace::{Template, Wait};

use crate::site::{Outcome, Run, Site, run};

fn load(site: &Site, file: &[u8]) -> Run {
    run(&mut site.command(&["out", "--file", "-"]), file)
}

#[test]
fn every_way_of_saving_gives_the_same_tuples() {
    let site = Site::start();
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let files: [Vec<u8>; _] = [
        "(\"é#\", 1)\n(2)".into(),
        "\u{feff}# jobs\r\n\r\n[\"é#\", 1] # the first\r\n  \t\r\n\u{feff}(2)\r\n\x1a".into(),
        "(\"é#\", 1)\r(2)\r".into(),
        utf16("\u{feff}(\"é#\", 1)\r\n(2)\r\n", u16::to_le_bytes),
        utf16("\u{feff}(\"é#\", 1)\n(2)", u16::to_be_bytes),
        utf16("(\"é#\", 1)\n(2)", u16::to_le_bytes),
    ];
    for file in files {
        assert_eq!(load(&site, &file), Run { status: 0, out: String::new(), err: String::new() });
        assert_eq!(site.ok(&["drain", "?tuple"]), "(\"é#\", 1)\n(2)\n");
    }
}

#[test]
fn one_bad_line_is_named_and_stores_nothing() {
    let site = Site::start();
    let too_large = format!("(1)\n(\"{}\")\n", "x".repeat(9 << 20));
    let files: [(&[u8], &str); 4] = [
        (b"(1)\r\n\r\n(2 3)\r\n(4)\r\n", "line 3, column 4: expected `,` or `)`"),
        (b"(1)\n(2, # oops)\n", "line 2, column 5: expected a value"),
        (b"(1)\n(\"caf\xe9\")\n", "line 2, column 6: this is not UTF-8"),
        (too_large.as_bytes(), "line 2, column 1: limit reached: tuple_bytes"),
    ];
    for (file, cause) in files {
        let refused = load(&site, file);
        assert!(refused.status == 2 && refused.err.contains(cause), "{refused:?}");
    }
    assert!(site.run(&["out", "--file", "missing.txt"]).err.contains("\"missing.txt\""));
    assert_eq!(site.ok(&["count"]), "0\n");
}

#[test]
fn what_list_prints_loads_back_as_the_same_tuples() {
    let site = Site::start();
    let tuples = r##"("t", null, -0.0, nan, x"00", f64[inf], {"$bytes": "00"}, "\r\n\u2028\ufeff#", ((), 9007199254740993))"##;
    site.ok(&["out", tuples]);
    for form in [&["drain", "?tuple"][..], &["drain", "?tuple", "--json"]] {
        let listed = site.ok(&[&["list"], &form[1..]].concat());
        assert_eq!(site.ok(form), listed);
        assert_eq!(load(&site, listed.as_bytes()).status, 0);
        assert_eq!(site.ok(&["list"]).trim_end(), tuples);
    }
}

#[test]
fn a_file_too_large_for_one_request_loads_in_order() -> Outcome {
    const LINES: i64 = 500_000;
    let site = Site::start();
    assert_eq!(
        load(&site, String::from_iter((0..LINES).map(|i| format!("(\"n\", {i})\n"))).as_bytes())
            .status,
        0
    );
    let loaded = site.space().read_all(Template::any()).wait()?;
    assert!(loaded.iter().map(|tuple| tuple.get::<i64>(1).unwrap()).eq(0..LINES));
    Ok(())
}
