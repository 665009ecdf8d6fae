package cli

import "runtime/debug"

// release is set by scripts/release, through the linker.
var release string

// version is the release's, or else what the go command noted: a tag or a commit.
func version() string {
	if release != "" {
		return release
	}
	if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" {
		return build.Main.Version
	}
	return "(devel)"
}
