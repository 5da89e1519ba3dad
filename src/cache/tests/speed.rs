use super::*;

fn at_least(speed: u16) -> Message {
    Message::new(fresh_muid(), Frame::QUERY, [&speed.to_le_bytes()[..], b"choir\0"].concat())
}

fn source(speed: u32, name: &'static str) -> wire::Hit<'static> {
    wire::Hit { speed, ..listing([name]) }
}

#[test]
fn one_time_asks_for_every_speed_and_filters_for_each_asker() {
    let mut gateway = Scenario::new();
    let (link, follower) = (gateway.link("a"), gateway.link("a"));
    let first = gateway.ask_with(link, &at_least(100)).expect(Miss);
    assert_eq!(first.forwarded, [Message { muid: first.query.muid, ..at_least(0) }]);
    gateway.ask_with(follower, &at_least(512)).expect(Coalesced);
    let hits = [source(56, "slow"), source(100, "fair"), source(900, "fast")];
    let delivered: Vec<_> = hits.iter().flat_map(|hit| gateway.reply_with(link, &first.query, hit)).collect();
    assert_eq!(names(&delivered), ["fair", "fast"]);
    assert_eq!(names(&gateway.received(follower, Inside)), ["fast"]);
    gateway.advance(secs(15));
    gateway.ask_with(link, &at_least(0)).expect_answered(["slow", "fair", "fast"]);
}

#[test]
fn incremental_goes_out_again_only_for_a_lower_speed() {
    let mut gateway = Scenario::with("cache.min_speed = 'incremental'");
    let link = gateway.link("a");
    let first = gateway.ask_with(link, &at_least(100)).expect_forwarded();
    gateway.reply_with(link, &first, &source(100, "fair"));
    gateway.advance(secs(15));
    gateway.ask_with(link, &at_least(100)).expect_answered(["fair"]);
    gateway.ask_with(link, &at_least(512)).expect_answered([]);
    let lower = gateway.ask_with(link, &at_least(56)).expect_forwarded();
    gateway.reply_with(link, &first, &source(900, "late for the first"));
    gateway.reply_with(link, &lower, &source(56, "slow"));
    gateway.advance(secs(15));
    gateway.ask_with(link, &at_least(56)).expect_answered(["slow"]);
}
