//! The same traffic gives the same figures, however it was saved.

use super::*;

#[test]
fn every_link_layer_is_read() {
    type Framing = fn([u8; 2]) -> Vec<u8>;
    let framings: [(u32, Framing); 7] = [
        (1, |kind| [&[2; 12][..], &kind].concat()),
        (1, |kind| [&[2; 12][..], &[0x81, 0, 0, 7], &kind].concat()),
        (1, |kind| [&[2; 12][..], &[0x88, 0xA8, 0, 1, 0x81, 0, 0, 7], &kind].concat()),
        (0, |kind| vec![if kind == [8, 0] { 2 } else { 30 }, 0, 0, 0]),
        (108, |kind| vec![0, 0, 0, if kind == [8, 0] { 2 } else { 24 }]),
        (113, |kind| [&[0; 14][..], &kind].concat()),
        (276, |kind| [&kind[..], &[0; 18]].concat()),
    ];
    for (linktype, header) in framings {
        let framed = story().into_iter().map(|Packet { at, bytes }| {
            let kind = if bytes[0] >> 4 == 6 { [0x86, 0xDD] } else { [8, 0] };
            let padding = vec![0xEE; 60usize.saturating_sub(bytes.len())];
            Packet { at, bytes: [header(kind), bytes, padding].concat() }
        });
        let folder = Folder::new();
        assert_story(&replay_files([folder.file("a.pcap", pcap(linktype, &framed.collect::<Vec<_>>()))]));
    }
}

#[test]
fn what_other_tools_made_of_a_capture_is_read() {
    let folder = Folder::new();
    folder.capture(&story());
    for script in [
        r#"editcap -F pcapng a.pcap b; "$0" replay --json b"#,
        r#"editcap -F nsecpcap a.pcap b; "$0" replay --json b"#,
        r#"gzip < a.pcap > b; "$0" replay --json b"#,
        r#"(head -c 999 a.pcap | zstd; tail -c +1000 a.pcap | zstd) > b; "$0" replay --json b"#,
        r#"editcap -F pcapng a.pcap - | zstd | "$0" replay --json -"#,
        r#"dd if=a.pcap bs=7 status=none | "$0" replay --json -"#,
        r#"editcap -c 9 a.pcap part; "$0" replay --json $(ls -r part*)"#,
    ] {
        assert_story(&serde_json::from_str(&folder.shell(script)).unwrap());
    }
}

#[test]
fn the_papers_settings_do_not_coalesce() {
    let mut link = flow(2, Encoding::Plain);
    let packets = [link.open(at(0)).unwrap(), search(&mut link, 1, "a"), search(&mut link, 5, "a")].concat();
    let folder = Folder::new();
    let report = replay_files(["--config".into(), "testbed/paper.toml".into(), folder.capture(&packets)]);
    assert_eq!([&report["queries"]["unusable"], &replay(&packets)["queries"]["coalesced"]], [1, 1]);
}
