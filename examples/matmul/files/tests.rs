use super::*;

/// What most of the files here hold. It is not square, so reading it by columns shows.
const ENTRIES: [f64; 6] = [1.5, -2.0, 0.0, 300.0, 4.0, 0.25];

fn parsed(file: impl AsRef<[u8]>, hints: Hints) -> Result<(Matrix, Vec<String>), String> {
    let mut notes = Vec::new();
    let matrix = parse(file.as_ref(), hints, &mut notes).map_err(|error| error.to_string())?;
    Ok((matrix, notes))
}

fn error(file: impl AsRef<[u8]>) -> String {
    parsed(file, Hints::default()).unwrap_err()
}

/// Returns the notes.
#[track_caller]
fn assert_holds(file: impl AsRef<[u8]>, cols: usize, entries: &[f64]) -> Vec<String> {
    let shown = String::from_utf8_lossy(file.as_ref()).into_owned();
    let (matrix, notes) = parsed(file, Hints::default()).expect(&shown);
    assert_eq!((matrix.cols(), &matrix.to_vec()[..]), (cols, entries), "{shown}");
    notes
}

fn npy(kind: &str, order: &str, shape: &str, data: impl IntoIterator<Item = u8>) -> Vec<u8> {
    let header = format!("{{'descr': '{kind}', 'fortran_order': {order}, 'shape': {shape}, }}\n");
    let len = (header.len() as u16).to_le_bytes();
    [npy::MARK, &[1, 0], &len, header.as_bytes(), &Vec::from_iter(data)].concat()
}

#[test]
fn every_way_of_saving_gives_the_same_matrix() {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let files: [Vec<u8>; _] = [
        "1.5,-2\n3e2,4".into(),
        "\u{feff}1.5,-2\r\n300,4\r\n".into(),
        "1.5,-2\r300,4\r\x1a".into(),
        "2026 Q1\n1,5;-2\n300;4\n".into(),
        "sep=;\n1.5;\u{2212}2\n300;4\n".into(),
        "\"1,5\",\"-2\"\n\"300\",\"4\"\n".into(),
        "\n,,,\n, 1.5 , -2,\n\n,300,4,\n,,,\n".into(),
        "2026 results; by x, y\n\nx1\tx2\n1.5\t-2\n300\t4\n".into(),
        b"Gr\xf6\xdfe;H\xf6he\n1,5;-2\n300;4\n".into(),
        utf16("\u{feff}1.5\t-2\r\n300\t4\r\n", u16::to_le_bytes),
        utf16("\u{feff}1.5,-2\n300,4", u16::to_be_bytes),
        utf16("1.5,-2\n300,4", u16::to_le_bytes),
    ];
    let expected = Matrix::from_slice(2, 2, &[1.5, -2.0, 300.0, 4.0]).unwrap();
    for file in files {
        let parsed = parsed(&file, Hints::default()).map(|parsed| parsed.0);
        assert_eq!(parsed, Ok(expected.clone()), "{:?}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn an_error_names_row_column_and_cause() {
    assert_eq!(error("Title\r\n\r\n1,2\r\n3,x\r\n"), r#"row 4, column 2: "x" is not a number"#);
    assert_eq!(error("1;2\n3\n"), "row 2, column 2: the cell is empty");
    assert_eq!(error("1;2\nSaved 2026\n"), r#"row 2, column 1: "Saved 2026" is not a number"#);
    assert_eq!(error("1,,3\n"), "row 1, column 2: the cell is empty");
    assert_eq!(error("1,1e999\n"), r#"row 1, column 2: "1e999" is not a finite number"#);
    assert_eq!(error("1,\x1b[2J\n"), r#"row 1, column 2: "\u{1b}[2J" is not a number"#);
    assert!(error("1,5;2.5\n").starts_with(r#"row 1, column 2: "2.5" is not a number with"#));
    assert_eq!(error("only a title\n"), "there are no numbers");
    assert!(error("PK\x03\x04\0\0").contains("save it as CSV"));
}

#[test]
fn a_bad_first_row_is_not_taken_for_a_title() {
    assert_eq!(error("#N/A,#N/A\n1,2\n"), r##"row 1, column 1: "#N/A" is not a number"##);
    for first_row in ["#NV,#NV", "Err:502,Err:502", "-,-"] {
        assert!(error(format!("{first_row}\n1,2\n")).starts_with("row 1, column 1"));
    }
    assert_eq!(error("1O\n2\n"), r#"row 1, column 1: "1O" is not a number"#);
}

#[test]
fn a_doubtful_mark_is_asked_about_and_not_guessed() {
    assert!(error("1;1,234\n").starts_with(r#"row 1, column 2: "1,234" may have a decimal"#));
    assert!(error("1;1.234\n").contains("--decimal"));
    let told = |text: &str, decimal| {
        let hints = Hints { decimal: Some(decimal), ..Hints::default() };
        parsed(text, hints).unwrap().0.to_vec()
    };
    assert_eq!(told("1;1,234\n", Decimal::Comma), [1.0, 1.234]);
    assert_eq!(told("1,5\n2,5\n", Decimal::Comma), [1.5, 2.5]);
    assert_eq!(told("1,5 2,5\n", Decimal::Comma), [1.5, 2.5]);
}

#[test]
fn f1_the_labels_of_pandas_and_r_are_dropped_with_a_note() {
    for file in [
        ",a,b,c\n0,1.5,-2,0\n1,300,4,0.25\n",
        ",0,1,2\n0,1.5,-2.0,0.0\n1,300.0,4.0,0.25\n",
        ",2024,2025,2026\n17,1.5,-2,0\n3,300,4,0.25\n",
        "\t0\t1\t2\n0\t1.5\t-2\t0\n1\t300\t4\t0.25\n",
        "       0  1     2\n0    1.5 -2  0.00\n1  300.0  4  0.25\n",
        "Unnamed: 0,a,b,c\n0,1.5,-2,0\n1,300,4,0.25\n",
        "Totals\n,0,1,2\n0,1.5,-2,0\n1,300,4,0.25\n",
        "a,b,c\n7,1.5,-2,0\n9,300,4,0.25\n",
        "\"\",\"V1\",\"V2\",\"V3\"\n\"1\",1.5,-2,0\n\"2\",300,4,0.25\n",
        "\"\";\"V1\";\"V2\";\"V3\"\n\"1\";1,5;-2;0\n\"2\";300;4;0,25\n",
        "\"V1\" \"V2\" \"V3\"\n\"1\" 1.5 -2 0\n\"2\" 300 4 0.25\n",
        "\"10\" \"20\" \"30\"\n\"5\" 1.5 -2 0\n\"8\" 300 4 0.25\n",
        "V1 V2 V3\n1 1.5 -2 0\n2 300 4 0.25\n",
        "\"1\" 1.5 -2 0\n\"2\" 300 4 0.25\n",
        "      [,1] [,2] [,3]\n[1,]   1.5   -2 0.00\n[2,] 300.0    4 0.25\n",
    ] {
        let notes = assert_holds(file, 3, &ENTRIES);
        assert_eq!(notes.last().unwrap(), "column 1 was dropped as labels", "{file}");
    }
    assert_holds(",a\n0,1.5\n1,2\n", 1, &[1.5, 2.0]);
    assert_holds(",0\n0,1.5\n1,2\n", 1, &[1.5, 2.0]);
    assert_holds("\"x\"\n\"1\" 1.5\n\"2\" 2\n", 1, &[1.5, 2.0]);
    assert_holds(",,a\n0,0,1.5\n0,1,2\n", 1, &[1.5, 2.0]);
}

#[test]
fn f1_a_title_that_happens_to_be_one_short_costs_no_column() {
    assert_holds("Matrix A\n1,2\n2,4\n", 2, &[1.0, 2.0, 2.0, 4.0]);
    assert_holds("A\n5 2\n3 4\n", 2, &[5.0, 2.0, 3.0, 4.0]);
    for title in ["Sales, by region", "a,b,", "a,b\n"] {
        assert_holds(format!("{title}\n1.5,-2,0\n300,4,0.25\n"), 3, &ENTRIES);
    }
    assert!(error("Matrix A\n1.5 -2 0\n300 4 0.25\n").contains("--labels=none or --labels"));
    assert_eq!(error("1,2\n3,4,5\n6,7,8\n"), "row 1, column 3: the cell is empty");
}

#[test]
fn f2_blanks_comments_and_text_labels_are_read() {
    for file in [
        "# a b c\n1.500000000000000000e+00 -2.0e+00 0.0e+00\n3.0e+02 4.0e+00 2.5e-01\n# end 1\n",
        "#1,2,3\n####\n1.5,-2,0\n% 7\n300,4,0.25\n",
        "   1.5000000e+00  -2.0000000e+00   0.0000000e+00\r\n   3.0e+02   4.0e+00   2.5e-01\r\n",
        "   1.5e+00\t  -2.0e+00\t   0.0e+00\t\n   3.0e+02\t   4.0e+00\t   2.5e-01\t\n",
        "Results for the year 2026\n1.5 -2 0\n300 4 0.25\n",
        "region,a,b,c\nNA,1.5,-2,0\n\"Asia, St. 5\",300,4,0.25\n",
        "day,kind,a,b,c\n2026-01-01,x,1.5,-2,0\n2026-01-02,y,300,4,0.25\n",
        "\"first row\" 1.5 -2 0\nsecond 300 4 0.25\n",
    ] {
        assert_holds(file, 3, &ENTRIES);
    }
}

#[test]
fn f2_data_that_cannot_be_read_is_not_taken_for_labels_or_comments() {
    for cell in ["NA", "nan", "TRUE", "5 kg", "$5", "5%", "#DIV/0!", "###"] {
        assert!(error(format!("{cell},1\n{cell},2\n")).starts_with("row 1, column 1"), "{cell}");
    }
    assert_eq!(error("x,1\n2,3\n"), r#"row 1, column 1: "x" is not a number"#);
    assert_eq!(error("a,b\n,1\n2,3\n"), "row 2, column 1: the cell is empty");
}

#[test]
fn f2_flags_settle_a_header_or_labels_of_numbers() {
    let told = |file, has_header, has_labels| {
        let hints = Hints { has_header, has_labels, decimal: None };
        parsed(file, hints).unwrap().0.to_vec()
    };
    let (headed, labelled) =
        ("0,1,2\n1.5,-2.0,0.0\n300.0,4.0,0.25\n", "0,1.5,-2.0,0.0\n1,300.0,4.0,0.25\n");
    assert!(error(headed).contains("row 1 counts from 0") && error(headed).contains("--header"));
    assert!(error(labelled).contains("column 1 counts") && error(labelled).contains("--labels"));
    assert_eq!(told(headed, Some(true), None), ENTRIES);
    assert_eq!(told(headed, Some(false), None).len(), 9);
    assert_eq!(told(labelled, None, Some(true)), ENTRIES);
    assert_eq!(told(labelled, None, Some(false)).len(), 8);
    for both in ["9,8,7,6", "Totals\n9,8,7,6", "id,a,b,c", ",a,b,c", "8,7,6"] {
        let file = format!("{both}\n5,1.5,-2,0\n6,300,4,0.25\n").leak();
        assert_eq!(told(file, Some(true), Some(true)), ENTRIES, "{both}");
    }

    let notes = assert_holds("0,1,2\n5,4,3\n", 3, &[0.0, 1.0, 2.0, 5.0, 4.0, 3.0]);
    assert_eq!(notes, ["row 1 was read as numbers; if it is a header, give --header"]);
    assert!(assert_holds("0,1\n1,0\n", 2, &[0.0, 1.0, 1.0, 0.0]).is_empty());
    assert!(assert_holds("1,2,3\n2,5,6\n", 3, &[1.0, 2.0, 3.0, 2.0, 5.0, 6.0]).is_empty());
}

#[test]
fn f2_matrix_market_is_read_in_each_layout() {
    let file = |kind: &str, body: &str| format!("%%MatrixMarket matrix {kind}\n% 9 9\n{body}");
    assert_holds(file("array real general", "2 3\n1.5\n300\n-2\n4\n0\n.25\n"), 3, &ENTRIES);
    let sparse = "2 3 6\n1 1 1\n2 1 3E2\n1 2 -2\n2 2 4\n2 3 .25\n1 1 .5\n";
    assert_holds(file("coordinate real general", sparse), 3, &ENTRIES);
    assert_holds(file("array integer symmetric", "2 2\n1\n2\n3\n"), 2, &[1.0, 2.0, 2.0, 3.0]);
    assert_holds(file("array real skew-symmetric", "2 2\n5\n"), 2, &[0.0, -5.0, 5.0, 0.0]);
    assert_holds(file("coordinate pattern symmetric", "2 2 1\n2 1\n"), 2, &[0.0, 1.0, 1.0, 0.0]);
    for (kind, body, cause) in [
        ("array complex general", "1 1\n1 2\n", "\"complex\" cannot be read"),
        ("array real general", "2 2\n1\n", "fewer numbers"),
        ("array real general", "1 1\n1\n2\n", "line 5: there are more numbers"),
        ("array real symmetric", "1 2\n1\n2\n", "cannot be symmetric"),
        ("coordinate real general", "2 2 1\n0 1 1\n", "line 4: \"0\" is not a position"),
        ("coordinate real general", "9999999999 9999999999 0\n", "too large"),
    ] {
        assert!(error(file(kind, body)).contains(cause), "{}", error(file(kind, body)));
    }
}

#[test]
fn f2_octave_is_read_as_its_comments_say() {
    let file =
        |kind: &str, body: &str| format!("# Created by Octave\n# name: A\n# type: {kind}\n{body}");
    let full = file("matrix", "# rows: 2\n# columns: 3\n 1.5 -2 0\n 300 4 0.25\n\n\n");
    assert_holds(&full, 3, &ENTRIES);
    let sparse = "# nnz: 5\n# rows: 2\n# columns: 3\n1 1 1.5\n2 1 300\n1 2 -2\n2 2 4\n2 3 0.25\n";
    assert_holds(file("sparse matrix", sparse), 3, &ENTRIES);
    assert_holds(
        file("int32 matrix", "# ndims: 2\n 2 2\n 1\n 3\n 2\n 4\n"),
        2,
        &[1.0, 2.0, 3.0, 4.0],
    );
    assert_holds(
        file("diagonal matrix", "# rows: 2\n# columns: 2\n1\n2\n"),
        2,
        &[1.0, 0.0, 0.0, 2.0],
    );
    assert_holds(file("scalar", "7\n"), 1, &[7.0]);
    assert!(error(full.repeat(2)).contains("2 variables"));
    assert!(error(file("double_range", "# base, limit, increment\n1 3 1\n")).contains("full("));
    assert_holds("# name: prices\n# type: monthly\n1.5,-2,0\n300,4,0.25\n", 3, &ENTRIES);
}

#[test]
fn f2_npy_is_read_in_each_order_and_type() {
    let by_row = || ENTRIES.into_iter().flat_map(f64::to_le_bytes);
    let by_column =
        [0, 3, 1, 4, 2, 5].into_iter().flat_map(|at| (ENTRIES[at] as f32).to_be_bytes());
    assert_holds(npy("<f8", "False", "(2, 3)", by_row()), 3, &ENTRIES);
    assert_holds(npy(">f4", "True", "(2, 3)", by_column), 3, &ENTRIES);
    assert_holds(npy("<f8", "False", "(6,)", by_row()), 1, &ENTRIES);
    assert_holds(npy("<i2", "False", "(1, 2)", [0xfe, 0xff, 1, 1]), 2, &[-2.0, 257.0]);
    assert_holds(npy("|u1", "False", "(1, 2)", [0xfe, 1]), 2, &[254.0, 1.0]);
    for (file, cause) in [
        (npy("<c16", "False", "(1, 3)", by_row()), "\"<c16\" cannot be read"),
        (npy("<f8", "False", "(1, 2, 3)", by_row()), "3 dimensions"),
        (npy("<f8", "False", "(3, 3)", by_row()), "has 72 bytes, not 48"),
        (npy("<f8", "False", "(0, 3)", []), "no numbers"),
        (npy("<f8", "False", "(1, 1)", f64::NAN.to_le_bytes()), "row 1, column 1: NaN is not"),
    ] {
        assert!(error(&file).contains(cause), "{}", error(&file));
    }
}

#[test]
fn no_damage_to_a_file_panics() {
    let files = [
        npy("<f8", "False", "(2, 3)", ENTRIES.into_iter().flat_map(f64::to_le_bytes)),
        "%%MatrixMarket matrix coordinate real symmetric\n2 2 1\n2 1 5\n".into(),
        "# name: A\n# type: sparse matrix\n# nnz: 1\n# rows: 2\n# columns: 3\n1 1 5\n".into(),
        "é\n\"V1\" \"V2\"\n\"1\" 1.5 -2\n\"2\" 3 4\n".into(),
        ",0,1\n0,1.5,2\n1,3,4\n".into(),
    ];
    let (mut read, mut refused) = (0, 0);
    for (file, told) in files.iter().flat_map(|file| [(file, None), (file, Some(true))]) {
        let hints = Hints { has_header: told, has_labels: told, decimal: None };
        for (at, byte) in (0..file.len()).flat_map(|at| b"09 ,\"\n\xff".map(|byte| (at, byte))) {
            for damaged in [&file[..at], &[&file[..at], &[byte], &file[at + 1..]].concat()] {
                *if parsed(damaged, hints).is_ok() { &mut read } else { &mut refused } += 1;
            }
        }
    }
    assert!(read > 100 && refused > 100);
}
