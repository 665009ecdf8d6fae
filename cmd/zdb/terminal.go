package main

import "github.com/zdb/zdb/internal/cli"

func isTerminal(stream any) bool { return cli.IsTerminal(stream) }

// windowWidth is 0 if the stream is no terminal.
func windowWidth(stream any) int { return cli.Width(stream) }
