_target_: own_encoder.FrameNetwork
width: 24
