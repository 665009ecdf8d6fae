package seal

// Room returns the most compressed bytes whose block has at most size bytes.
func Room(size int) int {
	for padme(size) > size && size > minSealed {
		size &= size - 1 // The sizes that Padmé gives end in zero bits.
	}
	return size - 1 - lengthSize - tagSize
}
