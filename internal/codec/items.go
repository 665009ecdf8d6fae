package codec

// Items counts the entries that all lists of an encoding claim together, without
// decoding it. An entry can take one byte there and a whole struct in memory.
// It stops at the first count over [MaxItems], and leaves errors to [Decode].
func Items(encoded []byte) (items int) {
	const byteString, text, list = 2, 3, 4
	for len(encoded) > 0 && items <= MaxItems {
		major, argument := encoded[0]>>5, uint64(encoded[0]&31)
		if encoded = encoded[1:]; argument >= 24 {
			size := min(1<<(argument-24), len(encoded))
			argument = 0
			for _, b := range encoded[:size] {
				argument = argument<<8 | uint64(b)
			}
			encoded = encoded[size:]
		}
		switch major {
		case byteString, text:
			encoded = encoded[min(argument, uint64(len(encoded))):]
		case list:
			items += int(min(argument, MaxItems+1))
		}
	}
	return items
}
