package main

import (
	"testing"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb/internal/cli/clitest"
)

func newRoot() *cobra.Command { return (&call{session: &session{}, flags: defaultFlags()}).root() }

func TestPromisedCommands(t *testing.T) { clitest.Promised(t, newRoot(), "../../api/zdb-command.txt") }

func TestHelp(t *testing.T) { clitest.Help(t, newRoot) }
