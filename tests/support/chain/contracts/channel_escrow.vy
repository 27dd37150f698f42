# pragma version ~=0.4.3
# Stand-in for the batch-settlement escrow, for ordinary accounts and ERC-3009 deposits only.
# Its one event is Settled, its revert texts are its own, and a batch has at most 100 rows.
from ethereum.ercs import IERC20
struct Terms:
    payer: address
    payerAuthorizer: address
    receiver: address
    receiverAuthorizer: address
    token: address
    withdrawDelay: uint40
    salt: bytes32
struct Voucher:
    channel: Terms
    maxClaimableAmount: uint128
struct Row:
    voucher: Voucher
    signature: Bytes[96]
    totalClaimed: uint128
struct Funds:
    held: uint128  # all that was deposited and not given back, so claims do not lower it
    claimed: uint128
struct Notice:
    amount: uint128
    since: uint40
struct Earnings:
    claimed: uint128
    paid: uint128
interface Collector:
    def collect(payer: address, token: address, amount: uint256, channel: bytes32, proof: Bytes[512]): nonpayable

event Settled:
    receiver: indexed(address)
    token: indexed(address)
    sender: indexed(address)
    amount: uint128

channels: public(HashMap[bytes32, Funds])
pendingWithdrawals: public(HashMap[bytes32, Notice])
refundNonce: public(HashMap[bytes32, uint256])
receivers: public(HashMap[address, HashMap[address, Earnings]])

ROWS: constant(uint256) = 100
COLLECTOR: constant(address) = 0x4020806089470a89826cB9fB1f4059150b550004
LARGEST_S: constant(uint256) = 57896044618658097711785492504343953926418782139537452191302581570759080747168
DOMAIN: constant(bytes32) = keccak256("EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)")
TERMS: constant(bytes32) = keccak256("ChannelConfig(address payer,address payerAuthorizer,address receiver,address receiverAuthorizer,address token,uint40 withdrawDelay,bytes32 salt)")
VOUCHER: constant(bytes32) = keccak256("Voucher(bytes32 channelId,uint128 maxClaimableAmount)")
REFUND: constant(bytes32) = keccak256("Refund(bytes32 channelId,uint256 nonce,uint128 amount)")
ROW: constant(bytes32) = keccak256("ClaimEntry(bytes32 channelId,uint128 maxClaimableAmount,uint128 totalClaimed)")
BATCH: constant(bytes32) = keccak256("ClaimBatch(ClaimEntry[] claims)ClaimEntry(bytes32 channelId,uint128 maxClaimableAmount,uint128 totalClaimed)")

@view
def _digest(body: bytes32) -> bytes32:
    domain: bytes32 = keccak256(abi_encode(DOMAIN, keccak256("x402 Batch Settlement"), keccak256("1"), chain.id, self))
    return keccak256(concat(b"\x19\x01", domain, body))

@view
def _id(terms: Terms) -> bytes32:
    return self._digest(keccak256(abi_encode(TERMS, terms)))

@view
def _check_signature(owner: address, body: bytes32, sig: Bytes[96]):
    # Only one spelling of a signature counts, though eth_account recovers from others too.
    assert len(sig) == 65, "signature is not 65 bytes"
    v: uint8 = convert(slice(sig, 64, 1), uint8)
    s: uint256 = extract32(sig, 32, output_type=uint256)
    assert v in [27, 28] and s <= LARGEST_S, "signature is not canonical"
    signer: address = ecrecover(self._digest(body), v, extract32(sig, 0, output_type=uint256), s)
    assert signer == owner and signer != empty(address), "invalid signature"

@view
def _unclaimed(channel: bytes32) -> uint128:
    return self.channels[channel].held - self.channels[channel].claimed

def _give_back(terms: Terms, channel: bytes32, wanted: uint128) -> uint128:
    amount: uint128 = min(wanted, self._unclaimed(channel))
    if amount > 0:
        self.channels[channel].held -= amount
        assert extcall IERC20(terms.token).transfer(terms.payer, convert(amount, uint256))
    return amount

def _claim(row: Row, channel: bytes32):
    terms: Terms = row.voucher.channel
    before: uint128 = self.channels[channel].claimed
    if row.totalClaimed > before:  # a row that is not ahead changes nothing, and is no error
        assert row.totalClaimed <= row.voucher.maxClaimableAmount, "claim is above the voucher"
        assert row.totalClaimed <= self.channels[channel].held, "claim is above the balance"
        signer: address = terms.payer if terms.payerAuthorizer == empty(address) else terms.payerAuthorizer
        self._check_signature(signer, keccak256(abi_encode(VOUCHER, channel, row.voucher.maxClaimableAmount)), row.signature)
        self.channels[channel].claimed = row.totalClaimed
        self.receivers[terms.receiver][terms.token].claimed += row.totalClaimed - before

def _refund(terms: Terms, channel: bytes32, amount: uint128):
    assert amount > 0, "amount is zero"
    self.refundNonce[channel] += 1
    returned: uint128 = self._give_back(terms, channel, amount)
    if returned < self.pendingWithdrawals[channel].amount:
        self.pendingWithdrawals[channel].amount -= returned
    else:
        self.pendingWithdrawals[channel] = empty(Notice)

@external
@view
def getChannelId(terms: Terms) -> bytes32:
    return self._id(terms)

@external
@view
def getVoucherDigest(channel: bytes32, ceiling: uint128) -> bytes32:
    return self._digest(keccak256(abi_encode(VOUCHER, channel, ceiling)))

@external
def deposit(terms: Terms, amount: uint128, collector: address, proof: Bytes[512]):
    assert amount > 0, "amount is zero"
    assert empty(address) not in [terms.payer, terms.receiver, terms.receiverAuthorizer, terms.token], "a party is missing"
    assert terms.withdrawDelay >= 15 * 60 and terms.withdrawDelay <= 30 * 86400, "delay is out of range"
    assert collector == COLLECTOR, "only ERC-3009 deposits are stood in for"
    channel: bytes32 = self._id(terms)
    self.channels[channel].held += amount
    extcall Collector(collector).collect(terms.payer, terms.token, convert(amount, uint256), channel, proof)

@external
def claim(rows: DynArray[Row, ROWS]):
    assert len(rows) > 0, "the batch is empty"
    for row: Row in rows:
        assert msg.sender in [row.voucher.channel.receiver, row.voucher.channel.receiverAuthorizer], "not the seller"
        self._claim(row, self._id(row.voucher.channel))

@external
def claimWithSignature(rows: DynArray[Row, ROWS], sig: Bytes[96]):
    assert len(rows) > 0, "the batch is empty"
    authorizer: address = rows[0].voucher.channel.receiverAuthorizer
    hashes: DynArray[bytes32, ROWS] = []
    for row: Row in rows:
        assert row.voucher.channel.receiverAuthorizer == authorizer, "rows differ in their authorizer"
        channel: bytes32 = self._id(row.voucher.channel)
        hashes.append(keccak256(abi_encode(ROW, channel, row.voucher.maxClaimableAmount, row.totalClaimed)))
        self._claim(row, channel)
    packed: bytes32 = keccak256(slice(abi_encode(hashes), 64, 32 * len(hashes)))
    self._check_signature(authorizer, keccak256(abi_encode(BATCH, packed)), sig)

@external
def settle(receiver: address, token: address):
    earned: Earnings = self.receivers[receiver][token]
    if earned.claimed > earned.paid:
        self.receivers[receiver][token].paid = earned.claimed
        assert extcall IERC20(token).transfer(receiver, convert(earned.claimed - earned.paid, uint256))
        log Settled(receiver=receiver, token=token, sender=msg.sender, amount=earned.claimed - earned.paid)

@external
def refund(terms: Terms, amount: uint128):
    assert msg.sender in [terms.receiver, terms.receiverAuthorizer], "not the seller"
    self._refund(terms, self._id(terms), amount)

@external
def refundWithSignature(terms: Terms, amount: uint128, nonce: uint256, sig: Bytes[96]):
    channel: bytes32 = self._id(terms)
    assert nonce == self.refundNonce[channel], "wrong refund nonce"
    self._check_signature(terms.receiverAuthorizer, keccak256(abi_encode(REFUND, channel, nonce, amount)), sig)
    self._refund(terms, channel, amount)

@external
def initiateWithdraw(terms: Terms, amount: uint128):
    assert msg.sender in [terms.payer, terms.payerAuthorizer], "not the buyer"
    channel: bytes32 = self._id(terms)
    assert self.pendingWithdrawals[channel].since == 0, "a withdrawal is under way"
    assert amount > 0 and amount <= self._unclaimed(channel), "amount is zero, or more than is unclaimed"
    self.pendingWithdrawals[channel] = Notice(amount=amount, since=convert(block.timestamp, uint40))

@external
def finalizeWithdraw(terms: Terms):
    assert msg.sender in [terms.payer, terms.payerAuthorizer], "not the buyer"
    channel: bytes32 = self._id(terms)
    notice: Notice = self.pendingWithdrawals[channel]
    assert notice.since > 0, "no withdrawal is under way"
    assert block.timestamp >= convert(notice.since + terms.withdrawDelay, uint256), "the delay has not passed"
    self.pendingWithdrawals[channel] = empty(Notice)
    self._give_back(terms, channel, notice.amount)

@external
def multicall(calls: DynArray[Bytes[4096], 4]) -> DynArray[Bytes[32], 4]:
    answers: DynArray[Bytes[32], 4] = []
    for call: Bytes[4096] in calls:
        answers.append(raw_call(self, call, max_outsize=32, is_delegate_call=True))
    return answers
