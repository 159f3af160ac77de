//! Every way of saving a trace gives the same trace, or an error that names the line.

use std::io::Write;

use eeva_sim::{Format, ReadOptions, ReadReport, Trace, TraceError};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::read;

const CLEAN: &str = "op,table,page\nget,7,12\nscan,3,0\nwrite,7,12\n";
const PAGES: &str = "5\n6\n7\n5\n";
const ARC: &str = "5 3 0 0\n5 1 0 1\n";
const AUTHORS: &str = "pg_id;req_info\n7012;('get', 7, 12, 640, 1)\n\
                       3000;('scan_all', np.int64(3), 0, 500, 0)\n";

fn read_as(bytes: &[u8], format: Option<Format>) -> Result<(Trace, ReadReport), TraceError> {
    let mut options = ReadOptions::default();
    options.format = format;
    Trace::read(bytes, &options)
}

fn error(bytes: impl AsRef<[u8]>) -> String {
    read_as(bytes.as_ref(), None).unwrap_err().to_string()
}

fn oracle(objects: &[u64]) -> Vec<u8> {
    let record = |id: &u64| [&[0; 4][..], &id.to_le_bytes(), &[1, 0, 0, 0], &[0xff; 8]].concat();
    objects.iter().flat_map(record).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[test]
fn csv_reads_as_people_save_it() {
    let clean = read(CLEAN);
    assert_eq!((clean.requests(), clean.distinct_pages()), (3, 2));
    let replacements = [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", "\n\n,,\n"),
        ("\n", ",\n"),
        (",", "\t"),
        (",", ";"),
        (",", " , "),
        (",", "  "),
        (",", "\u{a0},"),
        ("7", "Orders"),
        ("12", "12.0"),
        ("get", "GET"),
        ("7", "\"a, \"\"b\"\"\""),
        ("op,table,page\n", ""),
        ("op,", "Page trace, May\n\nop,"),
        ("op,", "sep=,\n# op,"),
        ("scan", "# a remark\n\u{feff}op,table,page\nscan"),
    ];
    for (from, to) in replacements {
        assert_eq!(read(CLEAN.replace(from, to)), clean, "{from:?} as {to:?}");
    }
    let reordered = "When; \"Page\" ;OP;Table Name\n1;\"12\";Get;a\n2;0;Scan;b\n3;012;Write;A";
    assert_eq!(read(reordered), clean);
    let latin1 = b"op,table,page\nget,caf\xe9,12\nscan,caf\xe8,0\nwrite,caf\xe9,12\n";
    assert_eq!(read(latin1), clean);
}

#[test]
fn encodings_and_compression_change_nothing() {
    for text in [CLEAN, PAGES, ARC, AUTHORS] {
        let marked = format!("\u{feff}{text}");
        for text in [text, &marked] {
            for bytes in [text.into(), utf16(text, u16::to_le_bytes), utf16(text, u16::to_be_bytes)]
            {
                let (front, back) = bytes.split_at(3);
                assert_eq!(read(&bytes), read(text.trim_start_matches('\u{feff}')));
                assert_eq!(read([gzip(front), gzip(back)].concat()), read(text));
                assert_eq!(read([zstd(front), zstd(back)].concat()), read(text));
            }
        }
    }
}

#[test]
fn the_formats_agree() {
    let expected = read("op,table,page\nget,0,5\nget,0,6\nget,0,7\nget,0,5\n");
    for (bytes, format) in [
        (PAGES.into(), Format::Pages),
        (ARC.into(), Format::Arc),
        (zstd(&oracle(&[5, 6, 7, 5])), Format::OracleGeneral),
    ] {
        let (trace, report) = read_as(&bytes, None).unwrap();
        assert_eq!((&trace, report.format), (&expected, format));
        assert!(read_as(&bytes, Some(format)).is_ok());
        assert!(read_as(&bytes, Some(Format::Authors)).is_err());
    }
    assert_eq!(read_as(b"5 3 9 9\n5 1 9 9\n", Some(Format::Arc)).unwrap().0, expected);
    assert_eq!(read(AUTHORS), read("get,7,12\nscan,3,0"));
}

#[test]
fn columns_are_found_by_any_usual_name_among_others() {
    let gets = read("7\n9\n7\n");
    let mixed = read("write,0,7\nget,0,9\nget,0,7\n");
    for (text, expected) in [
        ("time,obj_id,obj_size,next_access\n0,7,4096,2\n1,9,4096,3\n2,7,4096,5\n", &gets),
        ("time obj_id obj_size next\n0 7 0 0\n1 9 0 1\n2 7 0 2\n", &gets),
        (
            "# time, object, size, next_access_vtime\n0, 7, 73, 3\n0, 9, 24, -1\n1, 7, 73, -1\n",
            &gets,
        ),
        (",page\n0,7\n1,9\n2,7\n", &gets),
        ("Block\n7\n9\n7\n", &gets),
        ("time,op,page\n0,W,7\n1,R,9\n2,r,7\n", &mixed),
        ("version,time,op,size,lbn\n1,56,2a,512,7\n1,56,28,512,9\n1,57,28,6656,7\n", &mixed),
        ("op,offset,size\nwrite,57344,4096\nread,73728,8192\nread,1,0\nread,61440,1\n", &mixed),
    ] {
        assert_eq!(&read(text), expected, "{text}");
    }
    let (_, report) = read_as(b"when,page,Note\n1,2,x\n", None).unwrap();
    assert_eq!(report.ignored_columns, ["when", "Note"]);
}

#[test]
fn keys_may_be_text() {
    let trace = read("Keys of May\nkey\nab\nAb\n# a remark\n07\n7\nkey\nab\n");
    assert_eq!((trace.requests(), trace.distinct_pages()), (5, 4));
}

#[test]
fn transfers_become_every_page_that_they_touch() {
    let expected = read("write,a,1\nwrite,a,2\nget,b,1\nget,a,2\n");
    let msr =
        "1281,web,0,Write,12288,8192,30\n1282,db,0,Read,8192,512,9\n1283,web,0,Read,16384,8192,9\n";
    let spc = "0,24,8192,w,0.000000\n1,16,512,R,0.010000,extra\n0,32,8192,r,0.020000\n";
    for (text, format) in [(msr, Format::Msr), (spc, Format::Spc)] {
        let (trace, report) = read_as(text.as_bytes(), None).unwrap();
        assert_eq!((&trace, report.format, report.page_bytes), (&expected, format, Some(8192)));
    }
    assert_eq!(
        read(format!("Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n{msr}")),
        expected
    );
}

fn read_columns(text: &str, columns: &str) -> Result<Trace, String> {
    let mut options = ReadOptions::default();
    options.columns = Some(columns.parse().map_err(|error| format!("{error}"))?);
    options.page_bytes = 4096.try_into().unwrap();
    options.offset_unit_bytes = 512.try_into().ok();
    Trace::read(text.as_bytes(), &options).map(|read| read.0).map_err(|error| error.to_string())
}

#[test]
fn given_columns_outrank_names_and_guesses() {
    let expected = read("7\n9\n7\n");
    for (text, columns) in [
        ("0,7,0,0\n1,9,0,1\n2,7,0,2\n", "page=2"),
        ("A title\nt;what\n0;7\n1;9\n2;7\n", "key=2"),
        ("page,what\n0,7\n1,9\n2,7\n", "page=What"),
        ("56 4096\n72 512\n63 512\n", "offset=1,size=2"),
    ] {
        assert_eq!(read_columns(text, columns).as_ref(), Ok(&expected), "{text}");
    }
    for (columns, message) in [
        ("page=3", "line 1: there is no column 3"),
        ("page=c", "line 1: no column is named c"),
        ("page=0", "columns are numbered from 1"),
        ("page=1,key=2", "give exactly one"),
        ("page=1,size=2", "give at most one op, and a size only"),
        ("pgae=1", "unknown role"),
    ] {
        let error = read_columns("a,b\n1,2\n", columns).unwrap_err();
        assert!(error.starts_with(message), "{columns}: {error}");
    }
}

#[test]
fn skipped_lines_are_reported() {
    let (trace, report) = read_as(b"\nPages of May\n5\n*\n6\n", None).unwrap();
    assert_eq!((trace.requests(), report.skipped_lines), (2, 2));
    assert_eq!(report.first_skipped_line, Some(2));
}

#[test]
fn malformed_and_ambiguous_lines_are_named() {
    for (text, message) in [
        ("op,table,page\r\n\r\nfetch,1,2\r\n", "line 3: the op is \"fetch\""),
        ("op,table,page\nget,1\n", "line 2: the page is missing"),
        ("op,table,page\nget,,1\n", "line 2: the table is missing"),
        ("op,table,page\nget,1,-2\n", "line 2: the page is \"-2\""),
        ("op,table,page\nget,1,1.000\n", "line 2: the page is \"1.000\""),
        ("op,table,page\nget,1,1,234\n", "line 2: there are 4 fields"),
        ("op,table,page,note\nget,1,2,\"a\nget,1,3,b\"\n", "line 2: a quote is not closed"),
        ("op,tabel,page\nget,1,2\n", "line 1: no column is named table"),
        ("op,table,page,page\nget,1,2,3\n", "line 1: two columns are named page"),
        ("gte,1,2\nop,table,page\nget,1\n", "line 3: the page is missing"),
        ("gte,1,2\nget,1,2\n", "line 1: \"gte,1,2\" is neither"),
        ("12x\n13\n", "line 1: \"12x\" is neither"),
        ("1,2\n3,4\n", "line 1: \"1,2\" is neither"),
        ("1\n2 3\n", "line 2: the page is \"2 3\""),
        ("a,b,c,d\n5,3,0,0\n5,1,0,1\n", "line 1: no column is named page"),
        ("op,where,much\nread,4096,512\n", "line 1: no column is named page"),
        ("0,7,4096,2\n1,9,4096,3\n", "line 1: \"0,7,4096,2\" is neither"),
        ("0 7 0 4096\n1 9 0 4096\n", "line 2: the rows began like ARC's"),
        ("R,4096,512\n", "line 1: \"R,4096,512\" is neither"),
        ("offset,size\n18446744073709551615,2\n", "line 2: the transfer passes"),
        ("0 99999999999 0 0\n", "line 1: the count is 99999999999"),
        ("18446744073709551615 2 0 0\n", "line 1: the run passes"),
        ("pg_id;req_info\n1;('get', 1)\n", "line 2: req_info is"),
        ("op,table,page\n", "it holds no requests"),
        ("", "it holds no requests"),
        ("PK\x03\x04\x14\0\0\0", "this is not text"),
    ] {
        assert!(error(text).starts_with(message), "{text:?}: {}", error(text));
    }
    assert!(error(&oracle(&[1, 2])[..40]).starts_with("record 2:"));
    assert!(error(vec![b'1'; 2 << 20]).starts_with("line 1: it is longer"));
    for compressed in [gzip(CLEAN.as_bytes()), zstd(CLEAN.as_bytes())] {
        assert!(read_as(&compressed[..compressed.len() - 2], None).is_err());
    }
}

fn mutate(bytes: &mut Vec<u8>, rng: &mut SmallRng) {
    const FRAGMENTS: [&[u8]; 10] =
        [b"\"", b",", b"\r", b"\n", b" ", b"(", b"\xff\xfe", b"\0", b"9999999999", b"\xc2\xa0"];
    let at = rng.random_range(0..=bytes.len());
    match rng.random_range(0..8) {
        0 => bytes.truncate(at),
        1..3 if at < bytes.len() => bytes[at] = rng.random(),
        3..5 if at < bytes.len() => drop(bytes.remove(at)),
        _ => drop(bytes.splice(at..at, FRAGMENTS[rng.random_range(0..10)].iter().copied())),
    }
}

#[test]
fn damaged_input_never_panics_or_balloons() {
    let mut seeds: Vec<Vec<u8>> = [CLEAN, PAGES, ARC, AUTHORS].map(Vec::from).into();
    seeds.extend([oracle(&[1, 2, 3]), utf16(CLEAN, u16::to_le_bytes)]);
    seeds.extend([gzip(ARC.as_bytes()), zstd(CLEAN.as_bytes())]);
    let mut rng = SmallRng::seed_from_u64(1);
    let mut accepted = 0;
    for seed in seeds.iter().cycle().take(20_000) {
        let mut bytes = seed.clone();
        for _ in 0..rng.random_range(1..4) {
            mutate(&mut bytes, &mut rng);
        }
        match read_as(&bytes, None) {
            Ok((trace, _)) => {
                assert!(trace.requests() <= 1 << 17, "{bytes:?}");
                accepted += 1;
            }
            Err(error) => assert!(error.to_string().len() < 1000, "{bytes:?}"),
        }
    }
    assert!(accepted > 1000, "the mutations must reach past the first line");
}
