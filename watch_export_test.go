package zdb

// ForgeCursor returns a watch's cursor with another place in its commit.
func ForgeCursor(text string, handled uint64) string {
	c, _ := parseWatchCursor(text) // A bad one only gives another.
	c.handled = handled
	return c.String()
}
