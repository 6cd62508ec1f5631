//! `cemon reproduce`. A change to a planner, a tuner or the engine shows as a diff of the snapshot;
//! run with `INSTA_UPDATE=always` to accept it.
#![cfg(test)]

use std::collections::BTreeMap;
use std::path::Path;
use std::process::{Command, Output};

fn reproduce(out: &Path, flags: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_cemon"))
        .args(["reproduce", "--small", "--out"])
        .arg(out)
        .args(flags.split_whitespace())
        .output()
        .unwrap()
}

fn files(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> =
        folder.read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn a_small_seeded_run_gives_the_same_figures() {
    let folder = tempfile::tempdir().unwrap();
    assert!(reproduce(folder.path(), "--seeds 2").status.success());
    let mut summary = String::new();
    for name in files(folder.path()).iter().filter(|name| name.ends_with(".csv")) {
        let mut sums = BTreeMap::<_, (u32, f64, f64)>::new();
        for row in csv::Reader::from_path(folder.path().join(name))
            .unwrap()
            .into_records()
            .map(Result::unwrap)
            .filter(|row| &row[6] != "Time, ms")
        {
            let (count, x, y) = sums.entry(format!("{name} | {} | {} | {}", &row[0], &row[6], &row[1])).or_default();
            (*count, *x, *y) = (*count + 1, *x + row[5].parse().unwrap_or(0.0), *y + row[7].parse::<f64>().unwrap());
        }
        summary.extend(sums.iter().map(|(key, &(count, x, y))| {
            format!("{key}: {:.1} at {:.0}\n", y / f64::from(count), x / f64::from(count))
        }));
    }
    assert_eq!(files(folder.path()).len(), 13);
    insta::assert_snapshot!(summary);
}

#[test]
fn one_experiment_can_be_run_again_but_another_page_is_not_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    assert!(
        ["--experiment 1", "--experiment example"].iter().all(|flags| reproduce(folder.path(), flags).status.success())
    );
    assert_eq!(files(folder.path()), ["01-example.csv", "index.html"]);
    std::fs::write(folder.path().join("index.html"), "mine").unwrap();
    assert_eq!(reproduce(folder.path(), "--experiment 1").status.code(), Some(2));
    assert_eq!(std::fs::read(folder.path().join("index.html")).unwrap(), b"mine");
}
