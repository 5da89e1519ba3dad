use std::thread::sleep;
use std::time::Duration;

use super::*;

fn pull_only(settings: Settings) -> Settings {
    Settings { push: false, ttr: Duration::from_secs(1), ..settings }
}

#[test]
fn a_change_on_disk_invalidates_a_copy_two_hops_away() {
    let dirs = [folder_with_a_file(), folder(), folder()];
    let (origin, _) = start(settings(dirs[0].path(), &[]));
    let (middle, _) = start(Settings { deflate: false, ..settings(dirs[1].path(), &[&origin]) });
    let (asker, news) = start(settings(dirs[2].path(), &[&middle]));
    assert_eq!(asker.download(&find(&asker, 1)[0]).unwrap(), State::Valid);
    let is_master = |found: &&Found| found.version.unwrap().is_master_copy;
    let masters: Vec<_> = find(&middle, 2).iter().filter(is_master).map(|found| found.source).collect();
    assert_eq!(masters, [origin.address()]);

    fs::write(dirs[0].path().join("next"), "second\n").unwrap();
    fs::rename(dirs[0].path().join("next"), dirs[0].path().join("own").join(NAME)).unwrap();
    assert!(news.recv_timeout(LAB_TIMEOUT).unwrap().starts_with("field notes.txt is out of date"));
    let search = middle.search(NAME);
    assert!(eventually(LAB_TIMEOUT, || !search.results().is_empty()));
    sleep(Duration::from_millis(200));
    assert_eq!(Vec::from_iter(search.results().iter().map(|found| found.source)), [origin.address()]);

    assert_eq!(asker.refresh(NAME).unwrap(), 2);
    assert_eq!(fs::read(dirs[2].path().join("copies").join(NAME)).unwrap(), b"second\n");
    assert_eq!((asker.state_of(NAME), asker.polls()), (Some(State::Valid), 0));
}

#[test]
fn polls_renew_a_copy_and_then_find_it_changed_or_removed() {
    let dirs = [folder_with_a_file(), folder()];
    let (origin, _) = start(pull_only(settings(dirs[0].path(), &[])));
    let (asker, news) = start(pull_only(settings(dirs[1].path(), &[&origin])));
    asker.download(&find(&asker, 1)[0]).unwrap();
    assert!(eventually(LAB_TIMEOUT, || asker.polls() > 0));
    await_state(&asker, State::Valid);
    assert_eq!(origin.modify(NAME).unwrap(), 2);
    news.recv_timeout(LAB_TIMEOUT).unwrap();
    assert_eq!((asker.state_of(NAME), origin.bytes_uploaded()), (Some(State::Invalid), 6));

    assert_eq!(asker.refresh(NAME).unwrap(), 2);
    fs::remove_file(dirs[0].path().join("own").join(NAME)).unwrap();
    await_state(&asker, State::Invalid);
}

#[test]
fn a_copy_is_expired_while_its_origin_is_away_and_finds_it_at_a_new_address() {
    let dirs = [folder_with_a_file(), folder()];
    let (asker, _) = start(pull_only(settings(dirs[1].path(), &[])));
    let (origin, _) = start(pull_only(settings(dirs[0].path(), &[&asker])));
    assert!(eventually(LAB_TIMEOUT, || asker.links() == 1));
    asker.download(&find(&asker, 1)[0]).unwrap();
    drop(origin);
    await_state(&asker, State::Expired);
    let _back = start(pull_only(settings(dirs[0].path(), &[&asker])));
    await_state(&asker, State::Valid);
}

#[test]
fn versions_and_states_outlast_a_restart() {
    let dirs = [folder_with_a_file(), folder()];
    let (origin, _) = start(settings(dirs[0].path(), &[]));
    let (asker, _) = start(settings(dirs[1].path(), &[&origin]));
    asker.download(&find(&asker, 1)[0]).unwrap();
    origin.modify(NAME).unwrap();
    await_state(&asker, State::Invalid);
    let before = [origin.list(), asker.list()];
    drop((asker, origin));
    assert_eq!(dirs.each_ref().map(|dir| start(settings(dir.path(), &[])).0.list()), before);

    fs::write(dirs[0].path().join("own").join(NAME), "changed while it was down").unwrap();
    assert_eq!(start(settings(dirs[0].path(), &[])).0.list()[0].version, 3);
}

#[test]
fn a_notice_that_overtakes_a_download_spoils_it_unless_push_is_off() {
    let dirs = [folder_with_a_file(), folder(), folder()];
    let (origin, _) = start(settings(dirs[0].path(), &[]));
    let (deaf, _) = start(Settings { push: false, ..settings(dirs[1].path(), &[&origin]) });
    let (asker, _) = start(settings(dirs[2].path(), &[&deaf]));
    deaf.download(&find(&deaf, 1)[0]).unwrap();
    let copy = find(&asker, 2).into_iter().find(|found| found.source == deaf.address()).unwrap();
    origin.modify(NAME).unwrap();
    // The origin's hit travels behind its notice.
    find(&asker, 2);
    assert_eq!((asker.download(&copy).unwrap(), deaf.state_of(NAME)), (State::Invalid, Some(State::Valid)));
}
