_target_: torch_wsar.nn.IdentityEncoder
