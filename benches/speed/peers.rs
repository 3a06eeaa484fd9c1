//! Times at equal measured error.

use crate::case::{Case, Kind};
use crate::contest::{Contest, Entry, HEADER};
use crate::solvers::Solver;
use crate::support::chart::{Panel, log_log};
use crate::support::{Outcome, make_folder};
use std::path::Path;

const CASES: [Case; 7] = [
    Case::new(Kind::Paper, 2, 511),
    Case::new(Kind::Paper, 3, 63),
    Case::new(Kind::Paper, 3, 127),
    Case::new(Kind::Rough, 2, 255),
    Case::new(Kind::Rough, 3, 63),
    Case::new(Kind::Stretched, 2, 255),
    Case::new(Kind::Stretched, 3, 63),
];
const PEERS: [Solver; 6] =
    [Solver::Pfmg, Solver::VCycle, Solver::Rkc, Solver::BdfMultigrid, Solver::BdfLu, Solver::Douglas];

/// Whether a row's problem, target and solver contain every word given after `only`.
pub fn is_chosen(row: &str) -> bool {
    let mut words = std::env::args().skip_while(|word| word != "only").skip(1);
    words.all(|word| word.starts_with("--") || word.split('|').any(|choice| row.contains(choice)))
}

/// The orders that may be the fastest.
fn orders(case: &Case, target: f64) -> &'static [usize] {
    match case.kind {
        _ if target > 1e-5 => &[2, 3],
        Kind::Paper => &[3],
        _ if target > 1e-7 => &[3, 4],
        _ => &[4],
    }
}

/// The slow peers take part only where they finish in reasonable time.
fn is_feasible(peer: Solver, case: &Case, target: f64) -> bool {
    let is_large = case.dimensions == 3 && case.points > 100;
    match peer {
        Solver::BdfLu => case.dimensions == 2 && target == 1e-6,
        Solver::BdfMultigrid => !is_large && target == 1e-6,
        Solver::Douglas => !is_large && target > 1e-7,
        _ => true,
    }
}

pub fn compare() -> Outcome {
    let is_built =
        |peer: &Solver| peer.build().map_err(|needs| println!("{peer} is left out: it needs {needs}.\n")).is_ok();
    let peers: Vec<Solver> = PEERS.into_iter().filter(is_built).collect();
    let names: String = peers.iter().map(|peer| format!(" {peer} |")).collect();
    println!("| problem | error | our order | seconds |{names}\n|{}", "---|".repeat(4 + peers.len()));
    let (mut csv, mut panels) = (HEADER.to_string(), Vec::new());
    make_folder(Path::new("out"))?;
    for case in CASES {
        let (contest, mut curves) = (Contest::new(case)?, Vec::new());
        for target in [1e-4, 1e-6, 1e-8] {
            let takes_part =
                |peer: &Solver| is_feasible(*peer, &case, target) && is_chosen(&format!("{case} {target:e} {peer}"));
            if !peers.iter().any(takes_part) {
                continue;
            }
            let solvers = orders(&case, target)
                .iter()
                .map(|&order| Solver::Adi(order))
                .chain(peers.iter().copied().filter(takes_part));
            let mut entries: Vec<Entry> = solvers.filter_map(|solver| contest.reach(solver, target)).collect();
            contest.time(&mut entries);
            csv.extend(entries.iter().map(|entry| contest.row(target, entry)));
            print_row(&format!("{case} | {target:e}"), &entries, &peers, &mut curves)?;
        }
        let axes = ["relative error", "seconds on one thread"];
        panels.extend((!curves.is_empty()).then(|| Panel {
            title: case.to_string(),
            axes,
            curves,
            guides: Vec::new(),
        }));
        std::fs::write("out/peers.csv", &csv)?;
        log_log(Path::new("out/work_precision.svg"), &panels)?;
    }
    println!("\nwrote out/peers.csv and out/work_precision.svg");
    Ok(())
}

/// Prints each peer's time over that of our fastest order, and adds them all to the curves.
fn print_row(label: &str, entries: &[Entry], peers: &[Solver], curves: &mut Vec<(String, Vec<(f64, f64)>)>) -> Outcome {
    let ours = entries
        .iter()
        .filter_map(|entry| if let Solver::Adi(order) = entry.solver { Some((order, entry)) } else { None });
    let (order, own) =
        ours.min_by(|a, b| a.1.seconds().total_cmp(&b.1.seconds())).ok_or("no ADI-DIMSIM reached the error")?;
    let mut add_point = |name: String, entry: &Entry| match curves.iter_mut().find(|curve| curve.0 == name) {
        Some(curve) => curve.1.push((entry.error, entry.seconds())),
        None => curves.push((name, vec![(entry.error, entry.seconds())])),
    };
    add_point("ADI-DIMSIM".into(), own);
    print!("| {label} | {order} | {:.3} |", own.seconds());
    for &peer in peers {
        let entry =
            entries.iter().find(|entry| entry.solver == peer).inspect(|entry| add_point(peer.to_string(), entry));
        print!(" {} |", entry.map_or(String::new(), |entry| format!("{:.2}", entry.seconds() / own.seconds())));
    }
    println!();
    Ok(())
}

pub fn swap() -> Outcome {
    println!("| problem | builder, seconds | swap, seconds | swap / builder |\n|---|---|---|---|");
    for case in [Case::new(Kind::Paper, 2, 512), Case::new(Kind::Paper, 3, 40), Case::new(Kind::Rough, 2, 255)] {
        let contest = Contest::new(case)?;
        let builder = contest.reach(Solver::Adi(3), 1e-7).ok_or("the error was not reached")?;
        let mut entries = [Entry { solver: Solver::Swapped, ..builder.clone() }, builder];
        contest.time(&mut entries);
        let [swap, builder] = entries.map(|entry| entry.seconds());
        println!("| {case} | {builder:.2} | {swap:.2} | {:.2} |", swap / builder);
    }
    Ok(())
}

/// Whole adaptive runs of order 3, on rayon's global pool.
pub fn threads() -> Outcome {
    println!("| problem | gain of 2 threads |\n|---|---|");
    let papers = [(2, 128), (2, 256), (2, 512), (2, 1024), (3, 32), (3, 40), (3, 64), (3, 128)];
    let papers = papers.map(|(dimensions, points)| Case::new(Kind::Paper, dimensions, points));
    for case in papers.into_iter().chain([Case::new(Kind::Rough, 2, 256), Case::new(Kind::Rough, 3, 40)]) {
        let (mut least, mut spent) = ([f64::INFINITY; 2], 0.0);
        for round in (0..30).map(|round| round % 2) {
            let seconds = Solver::Adi(3).run(&case, 3e-6, round + 1).ok_or("a run failed")?.seconds;
            (least[round], spent) = (least[round].min(seconds), spent + seconds);
            if round == 1 && spent > 15.0 {
                break;
            }
        }
        println!("| {case} | {:.2} |", least[0] / least[1]);
    }
    Ok(())
}
