# pragma version ~=0.4.3
# Stand-in for the ERC-3009 deposit collector.
interface Token:
    def receiveWithAuthorization(owner: address, to: address, amount: uint256, after: uint256, before: uint256, nonce: bytes32, sig: Bytes[65]): nonpayable
    def transfer(to: address, amount: uint256) -> bool: nonpayable

ESCROW: constant(address) = 0x4020074e9dF2ce1deE5A9C1b5c3f541D02a10003

@external
def collect(payer: address, token: address, amount: uint256, channel: bytes32, proof: Bytes[512]):
    assert msg.sender == ESCROW, "not the escrow"
    after: uint256 = 0
    before: uint256 = 0
    salt: uint256 = 0
    sig: Bytes[65] = b""
    after, before, salt, sig = abi_decode(slice(proof, 0, 256), (uint256, uint256, uint256, Bytes[65]))
    # The nonce is made from the channel's id, so the signature can fund no other channel.
    extcall Token(token).receiveWithAuthorization(payer, self, amount, after, before, keccak256(abi_encode(channel, salt)), sig)
    assert extcall Token(token).transfer(ESCROW, amount)
