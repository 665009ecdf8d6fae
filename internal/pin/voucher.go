package pin

import (
	"crypto/x509"
	"reflect"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

const maxChain = 8

// checkVouchers verifies the certificates of ways in, if the node has
// authorities. Those that the account has already may stay after they expire,
// though they no longer log in.
func (s *Service) checkVouchers(ways, known []wire.Way) error {
	for _, way := range ways {
		same := func(old wire.Way) bool {
			return old.Verifier == way.Verifier && reflect.DeepEqual(old.Voucher, way.Voucher)
		}
		if s.Authorities == nil || way.Voucher == nil || slices.ContainsFunc(known, same) {
			continue
		}
		if err := verifyVoucher(way, s.Authorities, s.now()); err != nil {
			return fault.Denied.Errorf("the certificate is not a valid one from this swarm's authority (%w): ask its operator for one", err)
		}
	}
	return nil
}

func verifyVoucher(way wire.Way, authorities *x509.CertPool, now time.Time) error {
	chain := way.Voucher.Chain
	if len(chain) == 0 || len(chain) > maxChain {
		return fault.Invalid.Errorf("a chain has 1 to %d certificates", maxChain)
	}
	certificates, err := x509.ParseCertificates(slices.Concat(chain...))
	if err != nil || len(certificates) != len(chain) {
		return fault.Invalid.Errorf("it does not parse")
	}
	leaf, between := certificates[0], x509.NewCertPool()
	for _, c := range certificates[1:] {
		between.AddCert(c)
	}
	options := x509.VerifyOptions{Roots: authorities, Intermediates: between, CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	if _, err := leaf.Verify(options); err != nil {
		return err
	}
	algorithm := map[x509.PublicKeyAlgorithm]x509.SignatureAlgorithm{
		x509.RSA: x509.SHA256WithRSA, x509.ECDSA: x509.ECDSAWithSHA256, x509.Ed25519: x509.PureEd25519,
	}[leaf.PublicKeyAlgorithm]
	return leaf.CheckSignature(algorithm, wire.VoucherMessage(way.Verifier), way.Voucher.Signature)
}
