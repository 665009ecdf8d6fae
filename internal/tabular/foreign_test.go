package tabular

import (
	"archive/tar"
	"io"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func tarred(t *testing.T, text string) string {
	var b strings.Builder
	w := tar.NewWriter(&b)
	if err := w.WriteHeader(&tar.Header{Name: "cities.csv", Size: int64(len(text))}); err != nil {
		t.Fatal(err)
	}
	_, _ = io.WriteString(w, text) // Close reports a failure
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

func TestForeignFormatsAreNamed(t *testing.T) {
	archive := tarred(t, cleanFile)
	for file, want := range map[string]string{
		archive:         "tar archive",
		zipped(archive): "tar archive",
		strings.Replace(archive, "ustar", "\x00\x00\x00\x00\x00", 1): "tar archive",
		zipped(zipped(cleanFile)):                                    "gzip twice",
		"BZh41AY&SY\xd1\x1c":                                         "bzip2",
		"\x04\x22\x4d\x18\x64\x40\xa7":                               "lz4",
		"7z\xbc\xaf\x27\x1c\x00\x04":                                 "7z",
		"\x89PNG\r\n\x1a\n\x00\x00\x00\r":                            "binary file",
		"\x16\x00\x00\x00\x02a\x00\xe9":                              "binary file",

		"\n <!DocType HTML>\n<p>Moved</p>\n":                                               "web page",
		"<!-- cached -->\n<HTML>\n":                                                        "web page",
		"<table>\n<tr><td>1</td></tr>\n</table>\n":                                         "web page",
		"\ufeff<?xml version=\"1.0\"?>\n<a/>\n":                                            "XML",
		"<cities>\n  <city>Bern</city>\n</cities>\n":                                       "XML",
		"<city name=\"Bern\"/>\n<city name=\"Chur\"/>\n":                                   "XML",
		encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "<?xml?>\n<a/>\n"): "XML",
		"```csv\n" + cleanFile + "```\n":                                                   "Markdown",
		"-- cities\nCREATE TABLE t (a);\n":                                                 "SQL script",
		"| city | n |\n|:---|---:|\n| Bern | 1 |\n":                                        "bars and dashes",
		" city | n\n------+---\n Bern | 1\n":                                               "bars and dashes",
	} {
		refusals{{file, Options{}, []string{want}}}.check(t)
	}
}

func TestTablesThatLookForeign(t *testing.T) {
	for _, c := range []struct {
		file    string
		options Options
		want    string
	}{
		{"<DATE>,<TEXT>\n1,<i>a</i>\n", Options{}, `{"<DATE>":1,"<TEXT>":"<i>a</i>"}`},
		{"BEGIN;END\n1;2\n", Options{}, `{"BEGIN":1,"END":2}`},
		{"PAR1,BZh\n1,2\n", Options{}, `{"PAR1":1,"BZh":2}`},
		{"<html>\n<p>\n", Options{Format: "csv"}, `{"<html>":"<p>"}`},
	} {
		if got := readAll(t, c.file, c.options); got != c.want {
			t.Errorf("%q:\n got %s\nwant %s", c.file, got, c.want)
		}
	}
}
