package tabular

import (
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/fault"
)

// foreignFormat is a kind of file that cannot be imported, and what to do about it.
type foreignFormat struct {
	magic, name, advice string
}

func (f foreignFormat) refusal() error {
	return fault.Failed.Errorf("this is %s; %s", f.name, f.advice)
}

const (
	knownFormats = "import reads CSV, TSV, JSON, JSON Lines and xlsx"
	convertIt    = "convert it to CSV or JSON Lines"
	unpackIt     = "unpack it, and import the file inside"
	// asLines is the way out for a file that only looks foreign.
	asLines = " (--input-format csv reads it as it stands)"
)

// Old workbooks and encrypted ones are both compound files. The latter have a
// stream of this name, though it may be listed beyond the head.
const (
	compoundMagic    = "\xd0\xcf\x11\xe0"
	encryptionStream = "E\x00n\x00c\x00r\x00y\x00p\x00t\x00i\x00o\x00n\x00I\x00n\x00f\x00o"
)

var binaryFormats = []foreignFormat{
	{compoundMagic, "an Excel 97 workbook (.xls), or one with a password", "save it as xlsx without a password, or as CSV"},
	{"\x1f\x8b", "compressed with gzip twice", "pipe it through zcat"},
	{"\x28\xb5\x2f\xfd", "compressed with zstd", "pipe it through zstdcat"},
	{"\x50\x2a\x4d\x18", "compressed with zstd", "pipe it through zstdcat"},
	{"\xfd7zXZ\x00", "compressed with xz", "pipe it through xzcat"},
	{"\x5d\x00\x00", "compressed with lzma", "pipe it through lzcat"},
	{"BZh", "compressed with bzip2", "pipe it through bzcat"},
	{"\x04\x22\x4d\x18", "compressed with lz4", "pipe it through lz4cat"},
	{"\x02\x21\x4c\x18", "compressed with lz4", "pipe it through lz4cat"},
	{"LZIP", "compressed with lzip", "pipe it through lzip -dc"},
	{"\x89LZO", "compressed with lzop", "pipe it through lzop -dc"},
	{"\x1f\x9d", "compressed with compress (.Z)", "pipe it through zcat"},
	{"\x78\x9c", "compressed with zlib", "pipe it through pigz -dz"},
	{"\xff\x06\x00\x00sNaPpY", "compressed with Snappy", unpackIt},
	{"7z\xbc\xaf\x27\x1c", "a 7z archive", unpackIt},
	{"Rar!\x1a\x07", "a RAR archive", unpackIt},
	{"07070", "a cpio archive", unpackIt},
	{"\xc7\x71", "a cpio archive", unpackIt},
	{"PK\x05\x06", "an empty zip archive", "fetch the file again"},
	{"SQLite format 3\x00", "an SQLite database", "export a table with sqlite3 -json"},
	{"PGDMP", "an archive of pg_dump", "pipe it through pg_restore -f -"},
	{"PGCOPY\n", "PostgreSQL's binary COPY format", "copy the table out as text or CSV"},
	{"\x6d\xe2\x99\x81", "an archive of mongodump", "export the collection with mongoexport"},
	{"PAR1", "a Parquet file", convertIt},
	{"ARROW1", "an Arrow file", convertIt},
	{"Obj\x01", "an Avro file", convertIt},
	{"\xff\xfe\x00\x00", "UTF-32", "save it as UTF-8"},
	{"\x00\x00\xfe\xff", "UTF-32", "save it as UTF-8"},
}

// refuseBinary names a binary format by the first bytes of the file.
func refuseBinary(head string) error {
	// Some marks are plain letters, with which a header could start as well.
	if !strings.Contains(head, "\x00") && utf8.ValidString(head[:min(len(head), 1024)]) {
		return nil
	}
	if strings.HasPrefix(head, compoundMagic) && strings.Contains(head, encryptionStream) {
		return fault.Failed.Errorf("this is an encrypted workbook; save a copy without the password, or as CSV")
	}
	if isTar(head) {
		return foreignFormat{name: "a tar archive", advice: unpackIt}.refusal()
	}
	for _, format := range binaryFormats {
		if strings.HasPrefix(head, format.magic) {
			return format.refusal()
		}
	}
	return nil
}

// tarNumbers matches the mode, the owner and the group in a tar header. The
// oldest form of tar has no mark but these.
var tarNumbers = regexp.MustCompile(`^\x00([0-7 ]{7}\x00){3}`)

func isTar(head string) bool {
	const lastOfName, mark, headerSize = 99, 257, 512
	return len(head) >= headerSize && (strings.HasPrefix(head[mark:], "ustar\x00") ||
		strings.HasPrefix(head[mark:], "ustar  \x00") || tarNumbers.MatchString(head[lastOfName:]))
}

var textFormats = []struct {
	start *regexp.Regexp
	foreignFormat
}{
	{regexp.MustCompile(`^.{0,3}\x00\x00`), foreignFormat{name: "a binary file", advice: knownFormats}},
	{regexp.MustCompile("^```"), foreignFormat{name: "a block of code from Markdown", advice: "remove the lines that start with ```"}},
	{regexp.MustCompile(`^%PDF-`), foreignFormat{name: "a PDF file", advice: knownFormats}},
	{regexp.MustCompile(`^\{\\rtf`), foreignFormat{name: "an RTF document", advice: knownFormats}},
	{
		regexp.MustCompile(`(?is)^(<!--.*?-->\s*)*<(!doctype\s+html|html|head\b|body\b|meta\s|script\b|table[\s>][^,;|\t])`),
		foreignFormat{name: "a web page", advice: "download the file itself, or save the page's table as xlsx or CSV"},
	},
	// A header such as <DATE>,<OPEN> closes no element.
	{
		regexp.MustCompile(`(?is)^<(\?xml|!doctype|!--|[\pL_][^<>]*>\s*<.*(</|/>)|[\pL_][^<>]*(/>|>[^<>]*</[^<>]*>)\s*($|<))`),
		foreignFormat{name: "an XML file", advice: convertIt},
	},
	{
		regexp.MustCompile(`(?s)^(\s*(--[^\n]*\n|/\*.*?\*/;?))*\s*(PRAGMA \w+ ?=|BEGIN( TRANSACTION)?;\r?\n|(CREATE|DROP) TABLE |INSERT INTO )`),
		foreignFormat{name: "an SQL script", advice: "run it in its database, and export a table as CSV"},
	},
	{
		regexp.MustCompile(`^([-+=]{3,}\r?\n\||[^\n]*\|[^\n]*\n[ |:]*-{3,}[ :]*[|+][-+|: ]*\r?\n)`),
		foreignFormat{name: "a table that was drawn with bars and dashes", advice: "export it as CSV"},
	},
}

// refuseText names a format of text that would pass for a table.
func refuseText(head string) error {
	const enough = 16 << 10
	start := strings.TrimSpace(head[:min(len(head), enough)]) + "\n"
	for _, format := range textFormats {
		if format.start.MatchString(start) {
			return fault.Failed.Errorf("%w%s", format.refusal(), asLines)
		}
	}
	return nil
}
