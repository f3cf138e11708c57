use proptest::prelude::*;

use super::*;

#[test]
fn globs_match_whole_subjects() {
    for (pattern, yes, no) in [
        ("a?c", &["abc", "aéc", "a\nc"][..], &["ac", "abcd"][..]),
        ("*", &["", "a/b"], &[]),
        ("a**b", &["ab", "a/x/b"], &["a", "ba"]),
        ("ab*ba", &["abba"], &["aba"]),
        ("", &[], &["", "a"]),
        ("{,}", &[], &[""]),
        ("{a,}", &["", "a"], &["aa"]),
        ("*/health{/,}", &["/health", "x/health/"], &["/healthy"]),
        ("{*.js,[ab]?}x", &["1.jsx", "a1x"], &["c1x"]),
        ("[a-c-e]", &["a", "d"], &["-", "f"]),
        ("[-a][a-]", &["--", "aa"], &["bb"]),
        ("[!a-c][^a]", &["d^", "da"], &["b^", "db"]),
        ("a[]b[!]", &["ab"], &["a]b"]),
        (r"\[\d[\]]", &["[d]"], &["[1]"]),
        ("a{b,c", &["a"], &["ab"]),
        ("a,b|c", &["a,b|c"], &["a"]),
    ] {
        let compiled = Pattern::new(pattern).unwrap();
        for subject in yes.iter() {
            assert!(compiled.is_match(subject), "{pattern} {subject}");
        }
        for subject in no.iter() {
            assert!(!compiled.is_match(subject), "{pattern} {subject}");
        }
    }
}

#[test]
fn broken_globs_say_why() {
    use ErrorKind::*;
    for (pattern, want) in [
        ("[a", Unclosed('[')),
        ("a]", Unexpected(']')),
        ("a}", Unexpected('}')),
        ("[[:alpha:]]", Unexpected('[')),
        ("{a,{b}}", Unexpected('{')),
        ("[z-a]", DescendingRange('z', 'a')),
        ("a\\", BadEscape),
    ] {
        assert_eq!(
            Pattern::new(pattern).unwrap_err().kind(),
            &want,
            "{pattern}"
        );
    }
}

#[test]
fn case_is_lowered_not_folded() {
    for (pattern, subject, want) in [
        ("É*", "école", true),
        ("straße", "STRASSE", false),
        ("[!A-C]", "b", false),
        ("[a-c]?", "Bİ", true),
    ] {
        let compiled = Pattern::builder(pattern).case_insensitive(true).build();
        assert_eq!(compiled.unwrap().is_match(subject), want, "{pattern}");
    }
}

#[test]
fn complexity_is_the_product_of_the_branches() {
    let build = |maximum| {
        Pattern::builder("{a,b}/{c,d,}")
            .max_complexity(maximum)
            .build()
    };
    assert!(build(6).is_ok());
    assert_eq!(
        build(5).unwrap_err().kind(),
        &ErrorKind::TooComplex {
            found: 6,
            maximum: 5
        }
    );
}

#[test]
fn patterns_that_defeat_backtracking_finish() {
    let subject = "a".repeat(300);
    let glob = Pattern::new(&("{a,aa,*}".repeat(100) + "[b]")).unwrap();
    assert!(!glob.is_match(&subject));
    let path = PathPattern::new(&("**/a/".repeat(100) + "b")).unwrap();
    assert!(!path.is_match(&"a/".repeat(300)));
}

#[test]
fn a_typed_set_leaves_out_invalid_members() {
    let set: TypedPatternSet<CaseInsensitive> =
        serde_json::from_str(r#"["A*", "[", "b"]"#).unwrap();
    assert!(set.is_match("a1") && set.is_match("B"));
    assert_eq!(set.rejected().len(), 1);
    assert_eq!(serde_json::to_string(&set).unwrap(), r#"["A*","b"]"#);
}

proptest! {
    #[test]
    fn globs_agree_with_a_regex(
        parts in prop::collection::vec(prop::sample::select(vec![
            ("a", "a"),
            ("é", "é"),
            ("/", "/"),
            ("*", "[^/]*"),
            ("?", "[^/]"),
            ("[!a]", "[^a]"),
            ("{a,*é,}", "(a|[^/]*é|)"),
        ]), 1..7),
        subject in "[aé/]{0,7}",
    ) {
        let (glob, regex): (String, String) = parts.into_iter().unzip();
        let want = regex::Regex::new(&format!("^{regex}$")).unwrap().is_match(&subject);
        let pattern = Pattern::builder(&glob).separator('/').build().unwrap();
        prop_assert_eq!(pattern.is_match(&subject), want);
    }
}

#[test]
fn paths_match_by_component() {
    use PathMatch::*;
    for (pattern, path, want) in [
        ("/**/*.txt", "/file.txt", Matched),
        ("/**/*.txt", "/a/./b//file.txt", Matched),
        ("/**/*.txt", "file.txt", PathNotAbsolute),
        ("**/*.so", "/lib/a.so", PathIsAbsolute),
        ("/a/**/b", "/a/b", Matched),
        ("/a/**/b", "/a/b/c", Incomplete),
        ("/a/b/**", "/a/b/c/d", Matched),
        ("/a/b/**", "/a", Incomplete),
        ("/a/b", "/a/b/c", NotMatched),
        ("/dir", r"\\?\C:\dir", Matched),
        (r"c:\dir", r"C:/dir", Matched),
        (r"C:\dir", r"D:\dir", NotMatched),
        (r"C:\dir", r"\dir", NotMatched),
        ("/dir", r"\\host\dir", UnsupportedPath),
        ("*.dll", "x/a.dll", NotMatched),
        ("[a-c]", "b", NotMatched),
        (r"[\*][![:digit:]]", "*x", Matched),
        ("{[[:alphanumeric:]]*|x,{y|z}}", "x,z", Matched),
        ("../a", "../a", Matched),
    ] {
        assert_eq!(
            PathPattern::new(pattern).unwrap().match_against(path),
            want,
            "{pattern} {path}"
        );
    }
    assert!(
        PathPattern::case_insensitive("/Win/*.DLL")
            .unwrap()
            .is_match(r"C:\WIN\a.dll")
    );
}

#[test]
fn broken_path_patterns_say_why() {
    use ErrorKind::*;
    for (pattern, want) in [
        ("a**", PartialWildcard),
        ("[]", EmptySet),
        ("[[:word:]]", UnknownClass("word".into())),
        ("{a}", BadBranches),
        ("{a|}", BadBranches),
        ("{a|b/c}", Unclosed('{')),
        ("ab:c", Unexpected(':')),
        ("a/../b", ParentComponent),
        (r"\\host\share", UnsupportedPrefix),
        (&"{a|".repeat(17), TooDeep),
    ] {
        assert_eq!(
            PathPattern::new(pattern).unwrap_err().kind(),
            &want,
            "{pattern}"
        );
    }
}

#[test]
fn path_patterns_describe_themselves() {
    for (pattern, prefix, has_wildcard, root) in [
        ("/a/B/*.c", Some(PathPrefix::Root), false, "/a/B"),
        ("/a/b/c", Some(PathPrefix::Root), false, "/a/b"),
        (r"\\?\d:\a\**\b", Some(PathPrefix::Drive('D')), true, "D:/a"),
        ("*/a", None, false, ""),
    ] {
        let pattern = PathPattern::case_insensitive(pattern).unwrap();
        assert_eq!(pattern.prefix(), prefix);
        assert_eq!(pattern.has_wildcard(), has_wildcard);
        assert_eq!(pattern.common_root_dir(), root);
    }
}
