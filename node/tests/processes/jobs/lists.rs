//! Lists of jobs as spreadsheets and other programs save them.

use tuplespace::{Wait, template};

use super::site_with;
use crate::site::{Outcome, Site, run};

impl Site {
    /// The tuples that the file gives, or the refusal.
    fn load(
        &self,
        name: &str,
        contents: impl AsRef<[u8]>,
        options: &[&str],
    ) -> Result<String, String> {
        self.write(name, contents);
        let loaded = self.run(&[&["out", "--tag", "t", "--file", name], options].concat());
        let tuples = self.ok(&["drain", "?tuple"]);
        assert!(loaded.status == 0 || loaded.status == 2 && tuples.is_empty(), "{loaded:?}");
        if loaded.status == 0 { Ok(tuples) } else { Err(loaded.err) }
    }
}

#[test]
fn every_way_of_saving_a_table_gives_the_same_jobs() {
    let site = Site::start();
    let clean = "name,note\nJosé,\"a, \"\"b\"\"\nc\"\n007,\n";
    let jobs = "(\"t\", {\"name\": \"José\", \"note\": \"a, \\\"b\\\"\\nc\"})\n(\"t\", {\"name\": \"007\", \"note\": \"\"})\n";
    let with =
        |delimiter: &str| clean.replace(", ", "\0").replace(',', delimiter).replace('\0', ", ");
    let same = [
        clean.into(),
        clean.trim_end().into(),
        format!("\u{feff}{}", clean.replace('\n', "\r\n")),
        clean.replace('\n', "\r"),
        with(";"),
        with("\t"),
        with("|"),
        format!("sep=;\n{}", with(";")),
        format!("\n,\n{}\n\n , \n", clean.replace("\n007", "\n\n,\n007")),
        format!("Jobs for May\n\n{clean}"),
        format!("Jobs for May;\n;\n{}", with(";")),
        format!("# exported today, by hand, twice\n{clean}"),
        clean.replace("note", " note ,,").replace("c\"", "c\",,").replace("007,", "007,,,"),
        clean.replace("\n007", "\n\u{feff}name,note\n007"),
    ];
    for file in same {
        assert_eq!(site.load("jobs.csv", &file, &[]).as_deref(), Ok(jobs), "{file:?}");
    }
    let utf16 =
        Vec::from_iter(format!("\u{feff}{}", with("\t")).encode_utf16().flat_map(u16::to_le_bytes));
    let latin1 = Vec::from_iter(clean.chars().map(|c| c as u8));
    let given: [(&str, &[u8], &[&str]); 3] = [
        ("JOBS.TSV", &utf16, &[]),
        ("jobs", &latin1, &["--format", "csv", "--encoding", "latin-1"]),
        ("jobs.csv", &format!("May, 2026, all\n{clean}").into_bytes(), &["--skip", "1"]),
    ];
    for (name, file, options) in given {
        assert_eq!(site.load(name, file, options).as_deref(), Ok(jobs), "{options:?}");
    }
    assert_eq!(
        site.load("a.csv", "x;1,5\ny;2\n", &["--no-header"]).unwrap(),
        "(\"t\", \"x\", \"1,5\")\n(\"t\", \"y\", \"2\")\n"
    );
    assert_eq!(
        site.load("a.csv", "path\na;b\nc\n", &[]).unwrap(),
        "(\"t\", {\"path\": \"a;b\"})\n(\"t\", {\"path\": \"c\"})\n"
    );
}

#[test]
fn a_list_that_could_be_misread_is_refused_with_its_cause() {
    let site = Site::start();
    let cases: [(&str, &[u8], &str); 18] = [
        ("a.csv", b"Report\nname,age\nann,1\nbob,2\n", "--skip"),
        ("a.csv", b"Report\nname;age\nann;1\nbob;2\n", "--skip"),
        ("a.csv", b"Report\n\nname\nann\nbob\n", "line 1: it may be a title"),
        ("a.csv", b"name,age\nann,1\n\n\nbob,2,3\n", "line 5: it has 3 cells, and line 1 has 2"),
        ("a.csv", b"name,age\nann,1\nTotal: 1\n", "line 3: it has 1 cells"),
        ("a.csv", b"name,age\nann,\"1\nbob,2\n", "line 2: a quote is never closed"),
        ("a.csv", b"name,age\n\"ann,1\n\"bob,2\n", "line 3: text follows a closing quote"),
        ("a.csv", b"# of items,name\n1,ann\n2,bob\n", "a comment, or the header"),
        ("a.csv", b"# exported today\nname\nann\n", "it may be a title"),
        ("a.csv", b"email,\nann@x,\nbob@x,vip\ncy@x,\n", "a title, or the header"),
        ("a.csv", b"name,name\nann,1\n", "the column \"name\" twice"),
        ("a.csv", b"a,b;c\n1,2;3\n", "--delimiter"),
        ("a.csv", b"name,age\nJos\xe9,1\n", "line 2, column 4: this is not UTF-8"),
        ("a.xlsx", b"PK\x03\x04....", "export it as CSV"),
        ("a.txt", b"./a\0./b\0", "--null"),
        ("a.json", b"[\n {\"a\": 1},\n {\"a\" 2}\n]", "line 3, column 7: expected `:`"),
        ("a.json", b"[1, 2", "expected `,` or `]`"),
        ("a.jsonl", b"{\"a\": 1}\n{\"a\": \"b}\n{\"a\": 3}\n", "line 2, column"),
    ];
    for (name, file, cause) in cases {
        let refused = site.load(name, file, &[]);
        assert!(
            refused.as_ref().is_err_and(|refusal| refusal.contains(cause)),
            "{cause}: {refused:?}"
        );
    }
}

#[test]
fn lines_stay_as_they_are_and_json_gives_a_job_for_each_document_or_element() {
    let site = Site::start();
    let cases: [(&str, &str, &[&str], &[&str]); 8] = [
        ("a.txt", "\u{feff}# a\\n \r\n\r\n  \r\n \"b\"", &[], &[r##""# a\\n ""##, r#"" \"b\"""#]),
        ("a", "a\0b\r\nc\0", &["--null"], &[r#""a""#, r#""b\r\nc""#]),
        (
            "a.json",
            "[\n  {\"a\": [1, \"]\"]},\n  2.5, \"x\", null\n]\n",
            &[],
            &[r#"{"a": (1, "]")}"#, "2.5", r#""x""#, "null"],
        ),
        ("a.json", "{\n\"a\": 1\n}{\"a\": 2} 3", &[], &[r#"{"a": 1}"#, r#"{"a": 2}"#, "3"]),
        ("a", "[1, 2]\n[3]\n", &["--format", "json"], &["(1, 2)", "(3)"]),
        ("a.jsonl", "[1, 2]\n", &[], &["1", "2"]),
        ("a.json", "[]", &[], &[]),
        ("a.csv", "", &[], &[]),
    ];
    for (name, file, options, values) in cases {
        let jobs = String::from_iter(values.iter().map(|value| format!("(\"t\", {value})\n")));
        assert_eq!(site.load(name, file, options), Ok(jobs), "{file:?}");
    }
}

#[test]
fn what_is_loaded_as_written_but_may_not_be_meant_gets_a_warning() {
    let site = Site::start();
    let files = [
        ("a.csv", "name,n\nann,1\nTotal:,1\n", "line 3 looks like a total"),
        ("a.txt", "a\nb \n", "line 2 ends in a space"),
        ("a.jsonl", "[1, 2]", "only one array"),
        ("a.csv", "ann@x\nbob@x\n", "--no-header"),
        ("a", "{\"a\": 1}\n", "--format json"),
    ];
    for (name, file, warning) in files {
        site.write(name, file);
        site.refuses(&["out", "--tag", "t", "--file", name], 0, &[warning]);
    }
    assert_eq!(site.count("?tuple"), 8);
    assert!(run(&mut site.command(&["out", "--tag", "t"]), b"a\n").err.contains("--file -"));
}

#[test]
fn f3_an_array_of_tuples_is_read_with_a_warning_that_names_the_way_to_split_it() {
    let site = Site::start();
    for file in
        [r#"[["job",1],["job",2]]"#, "[\n  [\n    \"job\",\n    1\n  ],\n  [\"job\", 2]\n]\n"]
    {
        site.write("jobs", file);
        site.refuses(&["out", "--file", "jobs"], 0, &["one tuple", "--split"]);
        site.ok(&["out", "--file", "jobs", "--split"]);
        assert_eq!(
            site.ok(&["drain", "?tuple"]),
            "((\"job\", 1), (\"job\", 2))\n(\"job\", 1)\n(\"job\", 2)\n"
        );
    }
}

#[test]
fn f4_a_file_that_has_no_tuples_is_told_how_to_load() {
    let site = Site::start();
    let files: [(&[u8], &str); 4] = [
        (b"{\"a\": 1}\n", "--tag"),
        (b"name,age\n", "--tag"),
        (b"./a.log\n", "--tag"),
        (b"(\"caf\xe9\")\n", "--encoding"),
    ];
    for (file, flag) in files {
        site.write("jobs", file);
        site.refuses(&["out", "--file", "jobs"], 2, &["line 1", flag]);
    }
    site.ok(&["out", "--file", "jobs", "--encoding", "windows-1252"]);
    assert_eq!(site.ok(&["list"]), "(\"café\")\n");
}

#[test]
fn f7_input_without_bounds_is_refused_in_bounded_memory() {
    let site = site_with(&["--max-space-bytes", "1MiB"]);
    // Linux counts what the allocator has only reserved, which is a gigabyte at a time.
    let refusal = |script: &str| run(&mut site.bash(&format!("ulimit -v 2500000; {script}")), b"");
    let wide = "{ printf '('; yes 1, | tr -d '\\n' | head -c 80000000; echo ')'; }";
    let cases = [
        (format!("{wide} | linda out --file -"), "request size"),
        ("linda out --file /dev/zero".into(), "NUL"),
        ("linda out --tag t --null --file /dev/zero".into(), "empty"),
        ("tr '\\0' x < /dev/zero | linda out --tag t --file -".into(), "longer than the limit"),
        (
            "tr '\\0' , < /dev/zero | linda out --tag t --format csv --file -".into(),
            "longer than the limit",
        ),
        ("yes $(printf %01000d 0) | linda out --tag t --file -".into(), "that the space may hold"),
    ];
    for (script, cause) in cases {
        let refused = refusal(&script);
        assert!(
            refused.status == 2 && refused.err.contains(cause) && refused.err.len() < 1000,
            "{script}: {refused:?}"
        );
    }
    for (output, cause) in
        [("yes", "more than 64 MiB"), ("yes '(1)' | head -c 60000000", "request size")]
    {
        site.add_jobs(1);
        let told = refusal(&format!("linda work '(\"job\", ?)' --idle-exit -- sh -c \"{output}\""));
        assert!(
            told.status == 0 && told.err.contains(cause) && !told.err.contains("attempt 2"),
            "{told:?}"
        );
    }
}

#[test]
fn a_long_list_goes_to_a_small_node_in_requests_that_it_can_take() -> Outcome {
    let site =
        Site::serving(tempfile::tempdir()?, &["--listen", "127.0.0.1:0", "--max-memory", "128MiB"]);
    site.typed("seq -f %0200.0f 40000 | linda out --tag t --file -");
    let loaded = site.space().read_all(template!["t", _]).wait()?;
    assert!(
        loaded.iter().map(|job| job.get::<&str>(1).unwrap().parse::<u32>().unwrap()).eq(1..=40_000)
    );
    Ok(())
}
