//! The inodes and directories of snapshots. Each fault in `names` is also tried in a snapshot.

use super::image::{DIR, FILE, Image, Plan};
use crate::format::inode::Time;
use crate::format::pointer::WHOLE_FILE;
use crate::format::root::Root;
use crate::fs::ROOT;
use crate::fs::tests::model::{Model, Step};
use crate::fs::tests::{children, contents, formatted, open, resolve};
use crate::layers::tree::disk::Disk;
use crate::layers::tree::{Backing, Change, Tree};
use crate::testing::{rng, rounds};
use crate::tools::check::finding::{Problem, Subject};
use crate::tools::check::scan::Scan;
use crate::tools::check::{changes, files};
use crate::tools::repair::tests::repaired;

/// A volume with a snapshot of each plan but the last, named from `a` on. Neighbours share the
/// files in which they agree.
pub fn succession(plans: &[&Plan]) -> Image {
    let image = plans[0].clone().build();
    let tree = Tree::open(image.0.clone(), true).unwrap();
    for (name, pair) in (b'a'..).zip(plans.windows(2)) {
        let [old, new] = [pair[0], pair[1]].map(|plan| plan.clone().changes());
        let has = |all: &[Change], one: &Change| {
            all.iter()
                .any(|it| (it.file, &it.blocks, &it.zeroed) == (one.file, &one.blocks, &one.zeroed))
        };
        let clear = |one: &Change| Change {
            file: one.file,
            zeroed: vec![(WHOLE_FILE, Backing::Hole)],
            ..Change::default()
        };
        let mut writer = tree.writer();
        writer.create_snapshot(&[name], Time::default()).unwrap();
        writer.commit().unwrap();
        writer
            .apply(&old.iter().filter(|it| !has(&new, it)).map(clear).collect::<Vec<_>>())
            .unwrap();
        writer.apply(&new.into_iter().filter(|it| !has(&old, it)).collect::<Vec<_>>()).unwrap();
        writer.commit().unwrap();
    }
    image
}

/// Asserts that `plan` has the same findings between two sound tables as it has alone, and that a
/// repair mends it there without touching the others.
pub fn assert_checked_as_a_snapshot(plan: &Plan) {
    let (sound, mut expected) = (Plan::sample(), plan.clone().build().problems());
    expected.retain(|it| !matches!(it, (Subject::File(17), Problem::DirtyTail { .. })));
    expected.iter_mut().for_each(|it| it.0 = it.0.in_snapshot(2));
    let image = succession(&[&sound, plan, &sound]);
    assert_eq!(image.problems(), expected);
    let report = image.check();
    let mut paths = report.findings.iter().map(|it| it.path.as_ref().unwrap());
    assert!(paths.all(|path| path.starts_with("/.snapshots/b")), "{report}");

    repaired(&image.0);
    assert_eq!(image.snapshots().len(), 2);
    let truth = sound.build().view();
    assert!(image.view() == truth);
    open(image.0.clone()).roll_back(b"b", false).unwrap();
    let is_unseen = |it: &(Subject, Problem)| matches!(it.1, Problem::DirtyTail { .. });
    assert!(image.problems().iter().all(is_unseen), "{}", image.check());
    open(image.0.clone()).roll_back(b"a", true).unwrap();
    assert!(image.check().is_clean() && image.view() == truth);
}

fn without_the_name_of_the_file() -> Plan {
    let mut plan = Plan::sample();
    plan.blocks.remove(&DIR);
    (plan.inode(DIR).size, plan.inode(DIR).blocks) = (0, 0);
    plan
}

#[test]
fn a_fault_that_several_tables_share_is_mended_in_each_and_their_data_stays_shared() {
    let plan = without_the_name_of_the_file();
    let image = succession(&[&plan, &plan, &plan]);
    let nameless = |id| (Subject::from(FILE.in_snapshot(id)), Problem::Nameless);
    assert_eq!(image.problems(), [0, 2, 1].map(nameless));
    let (data, outcome) = (image.place_of(FILE, 1), repaired(&image.0).to_string());
    assert!(outcome.contains("repair: /.snapshots/a/lost+found/#17 (inode 17)"), "{outcome}");
    assert_eq!([image.place_in(0, FILE, 1), image.place_in(1, FILE, 1)], [data; 2]);
    assert_eq!(image.place_of(FILE, 1), data);
    let fs = open(image.0);
    for top in [".snapshots/a", ".snapshots/b", ""] {
        let found = resolve(&fs, &format!("{top}/lost+found/#17")).unwrap();
        assert_eq!(contents(&fs, found)[4096], 2);
    }
}

#[test]
fn lost_data_does_not_keep_a_snapshot_from_being_checked_and_mended() {
    let image = succession(&[&without_the_name_of_the_file(), &Plan::sample()]);
    image.flip(image.place_of(FILE, 2).addr);
    assert!(image.problems().contains(&(FILE.in_snapshot(1).into(), Problem::Nameless)));
    repaired(&image.0);
    let fs = open(image.0);
    let found = resolve(&fs, ".snapshots/a/lost+found/#17").unwrap();
    fs.read(found, 4096, 4096, &mut Vec::new()).unwrap();
    assert_eq!(fs.read(found, 8192, 1, &mut Vec::new()).unwrap_err().errno(), libc::EIO);
}

#[test]
fn a_lost_directory_is_one_finding_and_stays_an_error_in_a_snapshot() {
    let plan = Plan::sample();
    let mut live = plan.clone();
    live.name(DIR, "again", FILE, crate::fs::Kind::File);
    live.inode(FILE).links = 2;
    let image = succession(&[&plan, &plan, &live]);
    image.flip(image.place_in(0, DIR, 0).addr);
    assert_eq!(image.problems().len(), 1);
    repaired(&image.0);
    let fs = open(image.0);
    let dir = resolve(&fs, ".snapshots/a/dir").unwrap();
    assert_eq!(children(&fs, dir).unwrap_err().errno(), libc::EIO);
}

#[test]
fn no_snapshot_of_a_sound_history_needs_a_whole_check() {
    let mut rng = rng();
    for _ in 0..rounds(5, 500) {
        let (image, mut model) = (Image(formatted(64)), Model::default());
        let fs = open(image.0.clone());
        for number in 0..20 {
            fs.create_snapshot(&[b'a' + number]).unwrap();
            for _ in 0..rng.usize(..30) {
                let step = Step::random(&mut rng, &model, 700_000);
                assert_eq!(model.apply(&step).is_ok(), step.run(&fs, ROOT).is_ok(), "{step:?}");
            }
        }
        fs.close().unwrap();
        let mut later = image.root();
        let disk = Disk::new(image.0.clone(), &later);
        let mut inodes = files::check(&mut Scan::new(&disk, &later, true, &mut |_| {}));
        for snapshot in image.snapshots().iter().rev() {
            let root = Root { table: snapshot.table, ..later.clone() };
            changes::check(&disk, &later.table, &root, &mut inodes).unwrap();
            later = root;
        }
    }
}
