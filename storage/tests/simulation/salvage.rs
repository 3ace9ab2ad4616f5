//! A salvage keeps all that is whole, and owns up to the rest.

use switchboard_storage::{Error, Loss, Salvage, block_on, open};

use crate::damage::{Ending, Files, build, read, segments};
use crate::disk::FakeDisk;
use crate::model::{Contents, Recovered, options};

/// What can be read from a salvaged copy, and the files in which something was said to be lost.
pub(crate) fn salvage(from: &FakeDisk) -> (Contents, Vec<String>) {
    let (before, to, mut lost) = (from.files(), FakeDisk::new(0), Vec::new());
    let mut note = |loss: Loss<'_>| match loss {
        Loss::Bytes(file, _) | Loss::File(file) | Loss::Bulk(file, _) => lost.push(file),
        Loss::Mended(..) | Loss::Orphan(_) => {}
    };
    let salvage = block_on(Salvage::read(from, &mut note)).unwrap();
    block_on(salvage.write((from, &to), [2; 16], |_| Ok(()), &mut note, drop)).unwrap();
    assert!(from.files() == before, "the source has changed");
    to.lose_power();
    let mut recovered = Recovered::default();
    let opened = block_on(open(&to, options(1, [9; 32]), |record| recovered.apply(record))).unwrap();
    (recovered.readable(&opened, &to).filter_map(Result::<_, Error>::ok).collect(), lost)
}

/// Checks a salvage of `files`, of which `name` is damaged, and says how many values are lost.
fn losses(files: Files, name: &str, whole: &Contents) -> usize {
    let (found, lost) = salvage(&FakeDisk::with_files(files));
    assert!(found.iter().all(|(key, stored)| whole[key] == *stored), "{name}");
    assert!(found.len() == whole.len() || lost.iter().any(|file| file == name), "{name} is not in {lost:?}");
    whole.len() - found.len()
}

#[test]
fn one_flipped_bit_anywhere_loses_at_most_one_piece_of_bulk_data() {
    for files in [Ending::IdleThenCrash, Ending::CleanStop].iter().map(build) {
        let whole = read(&files).unwrap();
        for (name, bytes) in &files {
            for at in (0..bytes.len()).step_by(41) {
                let mut changed = files.clone();
                changed.get_mut(name).unwrap()[at] ^= 1 << (at % 8);
                assert!(losses(changed, name, &whole) <= 1, "{name} at {at}");
            }
        }
    }
}

#[test]
fn a_file_that_is_missing_or_has_a_bad_block_costs_only_what_was_there() {
    let files = build(&Ending::CleanStop);
    let whole = read(&files).unwrap();
    for (name, bytes) in &files {
        let (mut missing, mut zeroed) = (files.clone(), files.clone());
        missing.remove(name);
        zeroed.get_mut(name).unwrap()[96..bytes.len().min(200)].fill(0);
        let most = if name == "manifest" { 0 } else { 5 };
        assert!(losses(missing, name, &whole) <= most && losses(zeroed, name, &whole) <= most, "{name}");
    }
}

#[test]
fn the_uncertainty_covers_every_record_that_is_lost() {
    let mut files = build(&Ending::IdleThenCrash);
    let last = segments(&files).pop().unwrap();
    files.get_mut(&last).unwrap()[96..].fill(0);
    let disk = FakeDisk::with_files(files);
    let (kept, uncertainty) = (
        salvage(&disk).0.len() as u64,
        block_on(Salvage::read(&disk, |_| ())).unwrap().uncertainty(7).unwrap(),
    );
    assert!(kept < 16 && kept + uncertainty.after(kept) >= 16);
}
