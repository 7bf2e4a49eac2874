//! Resident memory for each tuple. Each figure comes from a process of its own, so that no freed
//! memory flatters it.

use std::process::Command;
use std::{env, fs};

use tuplespace::{Matcher, Space, Wait, template, tuple};

use crate::measure::{Target, report};

const CHILD_FLAG: &str = "--fill";

pub fn per_tuple() {
    for index in ["hashed", "ordered"] {
        for millions in [1, 10] {
            let name = format!("bytes a tuple with one {index} index, among {millions}M");
            let arguments = [CHILD_FLAG, index, &(millions * 1_000_000).to_string()];
            let child = Command::new(env::current_exe().unwrap()).args(arguments).output().unwrap();
            match String::from_utf8_lossy(&child.stdout).trim().parse() {
                Ok(bytes) => report(&name, "", bytes, Target::AtMost(250.0)),
                Err(_) => println!("{name}: {}", String::from_utf8_lossy(&child.stderr).trim()),
            }
        }
    }
}

/// Returns whether this process was started to take one measurement.
pub fn serve_as_child() -> bool {
    let arguments: Vec<_> = env::args().collect();
    let [_, flag, index, count] = &arguments[..] else { return false };
    if flag != CHILD_FLAG {
        return false;
    }
    let Some(before) = resident_bytes() else {
        eprintln!("not measured, for lack of /proc/self/status");
        return true;
    };
    let (space, count): (_, i64) = (Space::new(), count.parse().unwrap());
    for i in 0..count {
        space.out(tuple!["job", i, i as f64]).wait().unwrap();
        // An index that grows with its tuples is less tightly packed than one built at the end.
        if i == 100 {
            let key = if index == "hashed" { Matcher::from(i) } else { Matcher::from(i..) };
            space.rdp(template!["job", key, _]).wait().unwrap().unwrap();
        }
    }
    println!("{}", (resident_bytes().unwrap() - before) / count as f64);
    true
}

fn resident_bytes() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.trim_end_matches("kB").trim().parse::<f64>().ok()? * 1024.0)
}
