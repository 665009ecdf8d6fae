package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"slices"

	"github.com/spf13/pflag"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
)

// wayFlags choose ways into the account other than the passphrase.
type wayFlags struct {
	certificate, certificateKey string
	keyCommand                  string
	recovery                    bool
}

func (w *wayFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&w.certificate, "cert", w.certificate, "get in with the certificate in this PEM `FILE` (default ZDB_CERT)")
	flags.StringVar(&w.certificateKey, "cert-key", w.certificateKey, "its private key's PEM `FILE` (default ZDB_CERT_KEY, or the same file)")
	flags.StringVar(&w.keyCommand, "key-command", w.keyCommand, "get in through a key service's `COMMAND` (default ZDB_KEY_COMMAND)")
	flags.BoolVar(&w.recovery, "recovery", w.recovery, "get in with the recovery code (default if ZDB_RECOVERY_CODE is set)")
}

func anySet(variable string) bool {
	return slices.ContainsFunc([]string{"", "_FILE", "_COMMAND"}, func(suffix string) bool { return os.Getenv(variable+suffix) != "" })
}

// waysIn returns the ways that were given. The passphrase is prompted for only
// if there is no other.
func (c *call) waysIn(ctx context.Context) (ways []zdb.Option, err error) {
	w := c.flags.ways
	if path := cmp.Or(w.certificate, os.Getenv("ZDB_CERT")); path != "" {
		way, err := certificateWay(path, cmp.Or(w.certificateKey, os.Getenv("ZDB_CERT_KEY")))
		if err != nil {
			return nil, err
		}
		ways = append(ways, way)
	}
	if line := cmp.Or(w.keyCommand, os.Getenv("ZDB_KEY_COMMAND")); line != "" {
		ways = append(ways, zdb.KeyService(keyCommand{c.session, line}))
	}
	if w.recovery || os.Getenv("ZDB_RECOVERY_CODE") != "" {
		code, err := c.recoveryCode(ctx)
		if err != nil {
			return nil, err
		}
		ways = append(ways, zdb.RecoveryCode(code))
	}
	if len(ways) == 0 || anySet("ZDB_PASSPHRASE") {
		ways = append(ways, zdb.PassphraseFunc(c.passphrase))
	}
	return ways, nil
}

func certificateWay(certificatePath, keyPath string) (zdb.Credential, error) {
	certificate, err := readStart(certificatePath)
	if err != nil {
		return nil, fault.Invalid.Errorf("the certificate: %w", err)
	}
	key, err := readStart(cmp.Or(keyPath, certificatePath))
	if err != nil {
		return nil, fault.Invalid.Errorf("the certificate's key: %w", err)
	}
	const byteOrderMark = "\ufeff"
	return zdb.Certificate(bytes.TrimPrefix(certificate, []byte(byteOrderMark)), bytes.TrimPrefix(key, []byte(byteOrderMark))), nil
}

func (s *session) recoveryCode(ctx context.Context) (_ string, err error) {
	if code := os.Getenv("ZDB_RECOVERY_CODE"); code != "" {
		return code, nil
	}
	keyboard, err := s.openKeyboard()
	if err != nil {
		return "", fault.Invalid.Errorf("no terminal to ask for the recovery code on; set ZDB_RECOVERY_CODE")
	}
	defer func() { err = errors.Join(err, keyboard.Close()) }()
	return s.ask(ctx, keyboard, "Recovery code: ")
}

// A keyCommand is a key service behind a command line. It is run with wrap or
// unwrap after it, reads bytes on standard input and writes bytes on standard output.
type keyCommand struct {
	*session
	line string
}

func (k keyCommand) Wrap(ctx context.Context, secret []byte) ([]byte, error) {
	return k.runLine(ctx, k.line+" wrap", secret)
}

func (k keyCommand) Unwrap(ctx context.Context, wrapped []byte) ([]byte, error) {
	return k.runLine(ctx, k.line+" unwrap", wrapped)
}
